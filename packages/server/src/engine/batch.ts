// Runs a round's calls in order, with all their visitors in one crossing of the shared process.
import { holdsCode } from '@sojourn/serializer/internal';
import { type Call, CallKind, type CallOutcome, type CallsJob, Status } from '../sandbox/jobs.js';
import type { TaskResult } from '../sandbox/lane.js';
import { isBounded, type Visitor } from '../sandbox/visitor.js';
import { applyOutcome, applyPlain, plainWrites } from './effects.js';
import type { Operation } from './operation.js';
import type { MapContext, Round } from './round.js';

/** Past either, a transaction goes on in a process of its own. */
const MAX_VOID_RUNS = 4;
const MAX_WANTED_KEYS = 256;
/** A crossing that took this many times its hard limit was in something that V8 cannot stop. */
const STALL_FACTOR = 3;

export function newSeed(): number {
  return Math.floor(Math.random() * 2 ** 52);
}

function runsCode({ visitors, verdict }: Operation): boolean {
  return visitors.length > 0 && verdict === undefined;
}

interface Plan {
  readonly job: CallsJob;
  readonly visitors: Visitor[];
  /** For each call that runs code, its index among the job's units. */
  readonly units: number[];
}

function plan(operations: readonly Operation[], round: Round, size: number): Plan {
  const slots = new Map<string, number>();
  const give = (key: string): void => {
    if (!slots.has(key)) slots.set(key, slots.size);
  };
  // A transaction may read any key of the round, and the map's size.
  if (operations.some((operation) => operation.keys === null && runsCode(operation))) {
    for (const key of round.keys()) give(key);
  } else {
    for (const operation of operations)
      if (runsCode(operation)) give(operation.keys?.[0] as string);
  }

  const calls: Call[] = [];
  const visitors: Visitor[] = [];
  const units: number[] = [];
  for (const operation of operations) {
    units.push(calls.length);
    if (runsCode(operation)) {
      calls.push(operation.toSandboxCall(slots.get(operation.keys?.[0] as string) ?? 0));
      for (const visitor of operation.visitors) visitors.push(visitor);
    } else if (operation.verdict === undefined) {
      for (const [key, value] of plainWrites(operation, round.now)) {
        const slot = slots.get(key);
        if (slot !== undefined) calls.push([CallKind.Put, slot, value]);
      }
    }
  }
  const keys = [...slots.keys()];
  const values = keys.map((key) => round.entry(key)?.value ?? null);
  return { job: ['calls', round.now, newSeed(), size, keys, values, -1, calls], visitors, units };
}

/** Takes the calls up to the first that has no final outcome. That one and the rest wait on. */
export async function runBatch(
  operations: Operation[],
  round: Round,
  context: MapContext,
): Promise<void> {
  const { journal, sandbox, monitor, map } = context;
  journal.check(round.generation);
  const first = operations.find(runsCode);
  let units: number[] = [];
  let outcomes: CallOutcome[] = [];
  if (first !== undefined) {
    const planned = plan(operations, round, journal.size);
    units = planned.units;
    if (admits(planned.job[5], context)) {
      const { job, visitors } = planned;
      const bounded = cannotRunAway(operations, planned);
      const result = await sandbox.calls.run({
        job,
        visitors,
        bounded,
        tenant: first.caller.tenant,
      });
      journal.check(round.generation);
      outcomes = result.outcomes as CallOutcome[];
      learnFrom(result, operations, units, sandbox.calls.hardMs);
    } else {
      // Run alone, each finds out whether the stored closure that is refused is in its own way.
      first.alone = 'reads';
    }
  }

  for (let index = 0; index < operations.length; index++) {
    const operation = operations[index] as Operation;
    if (!runsCode(operation)) {
      journal.answer(operation, operation.verdict ?? applyPlain(operation, round, context));
      continue;
    }
    const outcome = outcomes[units[index] as number];
    if (outcome === undefined || outcome[0] === Status.Missed) return;
    if (outcome[1] > 0) monitor.visitorsRan(outcome[1], map, operation.visitors);
    journal.answer(operation, applyOutcome(operation, outcome, round));
  }
}

function cannotRunAway(operations: readonly Operation[], { job, visitors }: Plan): boolean {
  if (operations.some(({ caller }) => caller.tenant.needsTiming)) return false;
  const brought = job[7].map((call) => (call[0] === CallKind.Put ? call[2] : call[3]));
  const plain = (value: Uint8Array | null | undefined): boolean => !value || !holdsCode(value);
  return visitors.every(isBounded) && job[5].every(plain) && brought.every(plain);
}

function admits(values: readonly (Uint8Array | null)[], { code }: MapContext): boolean {
  try {
    for (const value of values) if (value !== null) code.admitValue(value);
    return true;
  } catch {
    return false;
  }
}

/** Charges each caller its time, and notes what the calls that did not end need for their next run. */
function learnFrom(
  result: TaskResult,
  operations: Operation[],
  units: number[],
  hardMs: number,
): void {
  const { stop, ms } = result;
  const outcomes = result.outcomes as CallOutcome[];
  const last = outcomes.at(-1);
  const cutOffInVoidRun = last?.[0] === Status.Missed && last[5];
  const cutOffUnit = stop === 'overran' ? outcomes.length - Number(cutOffInVoidRun) : -1;

  for (let index = 0; index < operations.length; index++) {
    const operation = operations[index] as Operation;
    if (!runsCode(operation)) continue;
    const outcome = outcomes[units[index] as number];
    operation.caller.tenant.charge(outcome?.[1] ?? 0);
    if ((outcome?.[1] ?? 0) > hardMs) operation.caller.tenant.noteOverrun();
    if (outcome?.[0] === Status.Missed) {
      operation.wanted = [...new Set([...operation.wanted, ...outcome[3]])];
      const hopeless =
        ++operation.voidRuns >= MAX_VOID_RUNS || operation.wanted.length > MAX_WANTED_KEYS;
      if (hopeless || outcome[4]) operation.alone = 'reads';
    }
    if (units[index] === cutOffUnit) {
      operation.caller.tenant.charge(ms);
      operation.alone = ms > STALL_FACTOR * hardMs ? 'harmful' : 'slow';
    } else if (stop !== undefined && stop !== 'overran') {
      // Which call killed the process is not known. A first loss is most likely none's doing.
      if (stop !== 'lost' || operation.voidRuns++ > 0) operation.alone = 'harmful';
    }
  }
}
