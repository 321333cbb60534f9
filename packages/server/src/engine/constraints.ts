// Whether a call's changes may be made: access rules, unique indexes, index functions, and the limits
// on maps and on users.
import type { SojournError } from '@sojourn/serializer';
import { codesIn, zoneRefusal } from '@sojourn/serializer/internal';
import { invariant } from '../invariant.js';
import { atOnce, Pacer, paced, type Steps } from '../pacing.js';
import { keyOfRow, type Span } from '../store/spans.js';
import { failed, succeeded } from './answer.js';
import type { Call } from './call.js';
import type { Change, Effect } from './change.js';
import { STALE } from './committer.js';
import { HOLDER_ROWS, type ValueChange, type Verdict } from './indexer.js';
import type { MapState } from './map-state.js';
import type { Permitted } from './permissions.js';
import type { Round } from './round.js';

const CHANGES_A_STEP = 256;

type Write = Omit<ValueChange, 'before'>;

/** The keys that have rows in a span of one token, or undefined if it has to be loaded. */
export function holdersOf(round: Round, map: MapState, whole: Span): string[] | undefined {
  const holders: string[] = [];
  for (let span: Span | undefined = whole; span !== undefined; ) {
    const page = round.peekSpan(map, { span, limit: HOLDER_ROWS });
    if (page === undefined) return undefined;
    for (const row of page.rows) holders.push(keyOfRow(whole, row));
    span = holders.length < HOLDER_ROWS ? page.rest : undefined;
  }
  return holders;
}

/** Loads what the indexes need for these writes, in this order, of one call or of several. */
export async function prepareChecks(round: Round, writes: readonly Write[]): Promise<void> {
  if (round.indexer.isIdle) return;
  const changes = await paced(withBefores(round, writes));
  const spans = await round.indexer.prepare(changes, round.isExclusive);
  await round.loadSpans(spans);
  // A value that only an expired entry has is free, and loading that entry deletes it.
  for (const [map, reads] of spans) {
    const keysIn = (): string[] => reads.flatMap(({ span }) => holdersOf(round, map, span) ?? []);
    if (round.hasDueEntries(map))
      await round.load([{ maps: map.alone, keysIn }], Number.POSITIVE_INFINITY);
  }
  round.check();
}

/**
 * Gives the call its effect, or refuses it whole. Later calls may have assumed that it `stands`.
 * If it is `unready`, nothing is done: its changes need `preparePermit` and `prepareChecks` first.
 */
export function conclude(
  round: Round,
  call: Call,
  { answer, changes: asked }: Effect,
): 'stands' | 'differs' | 'unready' {
  const isRuled = call.policies !== undefined && asked.length > 0;
  const changes = isRuled ? round.permissions.permit(call, asked) : asked;
  if (changes === undefined) return 'unready';
  let refusal: Verdict;
  if (isRefusal(changes)) refusal = changes;
  else {
    if (changes.length > 0 && !round.indexer.isIdle) refusal = atOnce(checkIndexes(round, changes));
    if (refusal === 'unready') return refusal;
    refusal ??= checkZone(call, changes) ?? checkRoom(round, call, changes);
    if (refusal === undefined) round.stage(changes);
  }
  // The rules drop the change of a `setIfAbsent` whose key has a hidden entry.
  const isTaken = call.request.kind === 'setIfAbsent' && changes !== asked;
  if (refusal !== undefined) round.answer(call, failed(refusal, answer.logs));
  else round.answer(call, isTaken ? succeeded(false) : answer);
  return refusal === undefined && changes === asked ? 'stands' : 'differs';
}

export function isRefusal(permitted: Permitted): permitted is SojournError {
  return !Array.isArray(permitted);
}

/** For the one call of a private round. The changes that it gives must be staged next. */
export async function approve(
  round: Round,
  call: Call,
  asked: readonly Change[],
): Promise<Permitted> {
  const changes = call.policies ? await round.permissions.preparePermit(call, asked, false) : asked;
  invariant(changes !== undefined, 'a call that is alone in its round waits for every verdict');
  round.check();
  if (isRefusal(changes)) return changes;
  const writes = changes.map(({ map, key, after }) => ({ map, key, after: after?.value }));
  await prepareChecks(round, writes);
  const verdict = round.indexer.isIdle ? undefined : await paced(checkIndexes(round, changes));
  if (verdict === 'unready') throw STALE;
  return verdict ?? checkZone(call, changes) ?? checkRoom(round, call, changes) ?? changes;
}

/** Stages many changes, and lets the sockets be served in between. */
export async function stageInSteps(round: Round, changes: readonly Change[]): Promise<void> {
  const pacer = new Pacer();
  for (let at = 0; at < changes.length; at += CHANGES_A_STEP) {
    round.stage(changes.slice(at, at + CHANGES_A_STEP));
    if (pacer.isDue) await pacer.pause();
  }
}

function checkIndexes(round: Round, changes: readonly Change[]): Steps<Verdict> {
  return round.indexer.check(
    changes.map(({ map, key, after }) => ({
      map,
      key,
      before: round.read(map, key)?.value,
      after: after?.value,
    })),
    (map, span) => {
      const holders = holdersOf(round, map, span);
      const mayBeDue = (key: string): boolean => !round.isLoaded(map, key);
      return round.hasDueEntries(map) && holders?.some(mayBeDue) ? undefined : holders;
    },
  );
}

/** The client checks the closures that it stores itself. This is for one that a visitor stores from its captures. */
function checkZone(call: Call, changes: readonly Change[]): SojournError | undefined {
  // The visitors of a call come from one client, so they have one locale.
  const locale = call.visitors[0]?.locale;
  if (!locale) return undefined;
  const zoned = call.visitors.flatMap(({ codes }) => codes.filter(({ mayUse }) => mayUse.timeZone));
  if (zoned.length === 0) return undefined;
  const stored = new Set(
    changes.flatMap(({ after }) => (after ? codesIn(after.value) : [])).map(({ source }) => source),
  );
  const own = zoned.filter(({ source }) => stored.has(source));
  return zoneRefusal('A closure that the call stores', own, locale.timeZone);
}

function checkRoom(round: Round, call: Call, changes: readonly Change[]): SojournError | undefined {
  const { budget } = call.caller;
  // A call that has a receipt must get that answer again, whatever its user has spent since.
  const isCharged = budget !== undefined && call.writes && round.replayOf(call) === undefined;
  const refusal = isCharged ? budget.spend(changes) : undefined;
  if (refusal !== undefined) return refusal;
  let filled: Set<string> | undefined;
  for (const { map, after } of changes) {
    if (map.size === 0 && after !== undefined) filled = (filled ?? new Set()).add(map.name);
  }
  return filled && round.context.mapLimit.occupy(filled, budget !== undefined);
}

function* withBefores(round: Round, writes: readonly Write[]): Steps<ValueChange[]> {
  const latest = new Map(round.maps.map((map) => [map, new Map<string, Uint8Array | undefined>()]));
  const changes: ValueChange[] = [];
  for (const write of writes) {
    const { map, key, after } = write;
    const values = latest.get(map) as Map<string, Uint8Array | undefined>;
    const before = values.has(key) ? values.get(key) : round.read(map, key)?.value;
    values.set(key, after);
    if (changes.push({ ...write, before }) % 1024 === 0) yield;
  }
  return changes;
}
