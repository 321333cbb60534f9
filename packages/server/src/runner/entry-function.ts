// Runs a function that the server keeps, such as an index's or a rule, on each of many entries.
import { SojournError } from '@sojourn/serializer';
import { required } from '../base/invariant.js';
import { Pacer } from '../base/pacing.js';
import type { Stop } from '../model/failures.js';
import type { GuestJob } from '../model/jobs.js';
import type { Visitor } from '../model/visitor.js';
import type { ProcessQueue } from '../sandbox/process-queue.js';
import { Quota } from '../sandbox/quota.js';
import { Escalation } from './escalation.js';
import { type Attempt, attemptOf, type Job, NEVER_ABORTED, type Unit } from './job.js';
import type { Runner } from './runner.js';

const JOB_ENTRIES = 1024;
const JOB_BYTES = 1024 * 1024;

export interface EntryFunction<Input, Output> {
  /** Functions with the same `identity` can share an exchange. */
  readonly identity: object;
  /** Undefined if only the sandbox can tell. Not during another run. */
  inPlace(input: Input): Output | undefined;
  valuesOf(input: Input): readonly (Uint8Array | null)[];
  /** The guest gives one reply for each input. */
  guestJob(inputs: readonly Input[]): GuestJob<Visitor>;
  fromGuest(input: Input, reply: unknown): Output;
  /** For an input that holds a closure which may not enter the sandbox, or on which the function did not end. */
  failed(input: Input, cause: SojournError | Stop): Output;
}

/** One input, and the function's output once that is known. */
export interface Question<Input, Output> {
  readonly input: Input;
  output: Output | undefined;
}

export interface Asker {
  /** Pays for the work, but is not blamed for a function that is not its own. */
  readonly quota?: Quota | undefined;
  /** Otherwise the questions stay open from the first that is too slow for a shared process. */
  readonly mayWait: boolean;
}

export async function askInPlace<Input, Output>(
  fn: EntryFunction<Input, Output>,
  inputs: readonly Input[],
  quota: Quota | undefined,
  pacer = new Pacer(),
): Promise<Question<Input, Output>[]> {
  const questions: Question<Input, Output>[] = [];
  let startedAt = performance.now();
  for (const input of inputs) {
    questions.push({ input, output: fn.inPlace(input) });
    if (questions.length % 8 !== 0 || !pacer.isDue) continue;
    quota?.charge(performance.now() - startedAt);
    await pacer.pause();
    startedAt = performance.now();
  }
  quota?.charge(performance.now() - startedAt);
  return questions;
}

export function isOpen({ output }: Question<unknown, unknown>): boolean {
  return output === undefined;
}

/** Answers the questions that are open. */
export async function askInSandbox<Input, Output>(
  runner: Runner,
  fn: EntryFunction<Input, Output>,
  questions: readonly Question<Input, Output>[],
  asker: Asker,
): Promise<void> {
  const admitted: Question<Input, Output>[] = [];
  for (const question of questions.filter(isOpen)) {
    try {
      const admitting = runner.code.admitValues(fn.valuesOf(question.input));
      if (admitting !== undefined) await admitting;
      admitted.push(question);
    } catch (error) {
      if (!(error instanceof SojournError)) throw error;
      question.output = fn.failed(question.input, error);
    }
  }
  await runner.run(new EntriesJob(fn, admitted, asker, runner.limits.callMs));
}

/** In the interpreter where it can, and otherwise in the sandbox. */
export async function askAll<Input, Output>(
  runner: Runner,
  fn: EntryFunction<Input, Output>,
  inputs: readonly Input[],
  quota?: Quota,
): Promise<Output[]> {
  const questions = await askInPlace(fn, inputs, quota);
  if (questions.some(isOpen)) await askInSandbox(runner, fn, questions, { quota, mayWait: true });
  return questions.map(({ output }) => required(output, 'an asker that waits gets every answer'));
}

/** Its one unit is the next question. After one that needed a process of its own, the rest share again. */
class EntriesJob<Input, Output> implements Job<Unit> {
  readonly lane = 'entries';
  readonly signal: AbortSignal | undefined;
  #escalation = new Escalation(new Quota(), 'code');
  readonly #fn: EntryFunction<Input, Output>;
  readonly #questions: readonly Question<Input, Output>[];
  readonly #quota: Quota | undefined;
  readonly #callMs: number;
  #answered = 0;

  constructor(
    fn: EntryFunction<Input, Output>,
    questions: readonly Question<Input, Output>[],
    { quota, mayWait }: Asker,
    callMs: number,
  ) {
    this.signal = mayWait ? NEVER_ABORTED : undefined;
    this.#fn = fn;
    this.#questions = questions;
    this.#quota = quota;
    this.#callMs = callMs;
  }

  pending(): Unit[] {
    return this.#answered < this.#questions.length ? [{ escalation: this.#escalation }] : [];
  }

  async attempt(_units: readonly Unit[], process: ProcessQueue): Promise<Attempt> {
    const [fn, quota] = [this.#fn, this.#quota];
    const isAlone = this.#escalation.isolation !== undefined;
    const inputs: Input[] = [];
    let bytes = 0;
    for (const { input } of this.#questions.slice(this.#answered, this.#answered + JOB_ENTRIES)) {
      inputs.push(input);
      for (const value of fn.valuesOf(input)) bytes += value?.length ?? 0;
      if (isAlone || bytes >= JOB_BYTES) break;
    }
    const job = fn.guestJob(inputs);
    const result = await process.run(isAlone ? { job, hardMs: this.#callMs } : { job, quota });
    if (!isAlone) quota?.charge(result.ms);
    for (const reply of result.outcomes) this.#answer((input) => fn.fromGuest(input, reply));
    return attemptOf(
      result.outcomes.length < inputs.length ? result : { ...result, stop: undefined },
    );
  }

  fail(_unit: Unit, stop: Stop): void {
    this.#answer((input) => this.#fn.failed(input, stop));
  }

  #answer(outputOf: (input: Input) => Output): void {
    const question = required(this.#questions[this.#answered++], 'a reply has its question');
    question.output = outputOf(question.input);
    const { isolation, losses } = this.#escalation;
    if (isolation !== undefined || losses > 0)
      this.#escalation = new Escalation(new Quota(), 'code');
  }
}
