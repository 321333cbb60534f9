// What the access rules say to the writes of a signed-in user.
import { SojournError } from '@sojourn/serializer';
import { encodeValue, holdsCode } from '@sojourn/serializer/internal';
import { required } from '../base/invariant.js';
import type { Entry } from '../model/entry.js';
import { VisitorError } from '../model/failures.js';
import type { Subject, WriteSubject } from '../model/rule-arguments.js';
import type { Asking, Inquiry } from './inquiry.js';
import type { MapWrite } from './map-state.js';
import type { Transaction } from './transaction.js';

function expiresSooner(before: Entry, { expiresAt }: Entry): boolean {
  return expiresAt !== 0 && (before.expiresAt === 0 || expiresAt < before.expiresAt);
}

function addsCode({ before, after }: MapWrite): boolean {
  if (after === undefined || !holdsCode(after.value)) return false;
  return before === undefined || Buffer.compare(before.value, after.value) !== 0;
}

function refusal({ map, key }: MapWrite, what: string, reason?: string): SojournError {
  const entry = `the key ${JSON.stringify(key)} of the map ${JSON.stringify(map.name)}`;
  const message = `This user may not ${what} ${entry}. Nothing was changed.`;
  if (!reason) return new SojournError('FORBIDDEN', message);
  const cause = encodeValue(Object.assign(new Error(reason), { stack: '' }), 'error');
  return new VisitorError('FORBIDDEN', `${message} The rule says: ${reason}`, cause);
}

/** The writes that replace or delete an entry which the user may not read. */
function* onHiddenEntries(
  inquiry: Inquiry,
  transaction: Transaction,
  writes: readonly MapWrite[],
): Asking<Set<MapWrite>> {
  const hidden = new Set<MapWrite>();
  for (const map of transaction.maps) {
    const visibility = transaction.policyOf(map)?.visibility;
    if (visibility === undefined) continue;
    const own = writes.filter((write) => write.map === map && write.before !== undefined);
    const subjects = own.flatMap(({ key, before }) => (before ? { key, value: before.value } : []));
    const { quota } = transaction.principal;
    const verdicts =
      visibility.rule && (yield* inquiry.ask<Subject, boolean>(visibility.rule, subjects, quota));
    for (const [at, write] of own.entries()) if (!verdicts?.[at]) hidden.add(write);
  }
  return hidden;
}

/** Gives the writes to make, which are `all` itself unless some were dropped, or why none may be made. */
export function* checkWriteRules(
  inquiry: Inquiry,
  transaction: Transaction,
  all: readonly MapWrite[],
  now: number,
): Asking<readonly MapWrite[] | SojournError> {
  // To the user a hidden entry is not there, so deleting it does nothing.
  const deletions = all.filter(({ after }) => after === undefined);
  const spared = deletions.length > 0 && (yield* onHiddenEntries(inquiry, transaction, deletions));
  const writes = spared && spared.size > 0 ? all.filter((write) => !spared.has(write)) : all;
  const withCode = writes.find(addsCode);
  if (withCode !== undefined) return refusal(withCode, 'store a closure under');

  for (const map of transaction.maps) {
    const asked: MapWrite[] = [];
    const subjects: WriteSubject[] = [];
    const ask = (write: MapWrite, next: Entry | undefined): void => {
      const before = write.before?.value ?? null;
      const after = next?.value ?? null;
      asked.push(write);
      subjects.push({ key: write.key, before, after, expiresAt: next?.expiresAt ?? 0, now });
    };
    for (const write of writes) {
      const { before, after } = write;
      if (write.map !== map || (before === undefined && after === undefined)) continue;
      ask(write, after);
      // Otherwise an expiry would be a way to delete what the rule lets nobody delete.
      if (before && after && expiresSooner(before, after)) ask(write, undefined);
    }
    const rule = transaction.policyOf(map)?.write;
    const { quota } = transaction.principal;
    const at = rule
      ? (yield* inquiry.ask<Subject, boolean>(rule, subjects, quota)).indexOf(false)
      : 0;
    const refused = asked[at];
    if (refused === undefined) continue;
    const verb = asked[at - 1] === refused ? 'bring forward the expiry of' : 'write';
    const reason = rule?.reasons.get(required(subjects[at], 'each write has its subject'));
    // The reason may rest on the entry that is there, so only a user who may read that entry gets it.
    const isTold = reason && (yield* onHiddenEntries(inquiry, transaction, [refused])).size === 0;
    return refusal(refused, refused.after ? verb : 'delete', isTold ? reason : undefined);
  }

  // A call that creates an entry only if there is none must not replace one that it cannot see.
  if (transaction.ifHidden === undefined) return writes;
  const [onHidden] = yield* onHiddenEntries(inquiry, transaction, writes);
  if (onHidden === undefined) return writes;
  return transaction.ifHidden === 'skip' ? [] : refusal(onHidden, 'write');
}
