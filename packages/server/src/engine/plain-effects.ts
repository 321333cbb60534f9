// What a call with no visitor answers, and asks to write.
import type { SojournError } from '@sojourn/serializer';
import { encodeValue } from '@sojourn/serializer/internal';
import { tooLarge } from '../base/errors.js';
import { unreachable } from '../base/invariant.js';
import type { Limits } from '../base/limits.js';
import { type Entry, isDue, type KeyedEntry, timeLeft, timeOfExpiry } from '../model/entry.js';
import type { Change, MapState } from '../transaction/map-state.js';
import type { StagedReader } from '../transaction/staged-reader.js';
import {
  type Answer,
  answerOnly,
  type Effect,
  failed,
  NO_CHANGES,
  NOTHING,
  succeeded,
} from './answer.js';
import type {
  ConditionalWrite,
  EngineRequest,
  PlainRequest,
  UnconditionalRequest,
} from './request.js';
import type { Round } from './round.js';

function expiryAfter(ttlMs: number, now: number): number {
  return timeOfExpiry({ ttlMs, expiresAt: 0 }, now);
}

/** A `ttlMs` above 0 takes the place of the entries' own times. A backup's entry is stored even if it is due, so that its timer fires. */
export function changesOfEntries(
  map: MapState,
  entries: readonly KeyedEntry[],
  { ttlMs, restore }: Extract<PlainRequest, { kind: 'setMany' }>,
  now: number,
): Change[] {
  return entries.map(({ key, value, expiresAt: own }) => {
    const expiresAt = timeOfExpiry({ ttlMs, expiresAt: own }, now);
    return {
      map,
      key,
      after: isDue(expiresAt, now) && !restore ? undefined : { value, expiresAt },
    };
  });
}

/** These changes depend on nothing that is stored, so a round can know them before its earlier calls ran. */
export function plainChanges(
  request: UnconditionalRequest,
  map: MapState,
  now: number,
): readonly Change[] {
  switch (request.kind) {
    case 'set': {
      const after = { value: request.value, expiresAt: expiryAfter(request.ttlMs, now) };
      return [{ map, key: request.key, after }];
    }
    case 'setMany':
      return changesOfEntries(map, request.entries, request, now);
    case 'delete':
      return [{ map, key: request.key, after: undefined }];
    case 'deleteMany':
      return request.keys.map((key) => ({ map, key, after: undefined }));
    case 'get':
    case 'getMany':
    case 'has':
    case 'ttl':
    case 'size':
      return NO_CHANGES;
    default:
      return unreachable(request);
  }
}

export function conditionalEffect(
  request: ConditionalWrite,
  map: MapState,
  before: Entry | undefined,
  now: number,
): Effect {
  const write = (answer: Answer, value: Uint8Array, expiresAt: number): Effect => {
    const changes = [{ map, key: request.key, after: { value, expiresAt } }];
    return { answer: () => answer, changes };
  };
  switch (request.kind) {
    case 'setIfAbsent':
      if (before !== undefined) return answerOnly(succeeded(false));
      return write(succeeded(true), request.value, expiryAfter(request.ttlMs, now));
    case 'setKeepingTtl':
      return write(NOTHING, request.value, before?.expiresAt ?? 0);
    case 'expire':
      if (before === undefined) return answerOnly(succeeded(false));
      return write(succeeded(true), before.value, expiryAfter(request.ttlMs, now));
    default:
      return unreachable(request);
  }
}

export function isConditional(request: PlainRequest): request is ConditionalWrite {
  const { kind } = request;
  return kind === 'setIfAbsent' || kind === 'setKeepingTtl' || kind === 'expire';
}

/** Whether the call's answer says nothing of what is stored. */
export function isBlind({ kind }: EngineRequest): boolean {
  return kind === 'set' || kind === 'setMany';
}

export function resultTooLarge(limits: Limits): SojournError {
  return tooLarge('The result', 'transactionBytes', limits, 'Ask for fewer keys at once.');
}

export function answerWithValues(entries: readonly (Entry | undefined)[], limits: Limits): Answer {
  const values = entries.map((entry) => entry?.value ?? null);
  const bytes = values.reduce((total, value) => total + (value?.length ?? 0), 0);
  return bytes <= limits.transactionBytes ? succeeded(values) : failed(resultTooLarge(limits));
}

/** The keys must be loaded, and judged if a read rule applies. */
export function plainAnswer(
  request: UnconditionalRequest,
  reader: StagedReader,
  round: Round,
): Answer {
  switch (request.kind) {
    case 'get':
      return succeeded(reader.entry(request.key)?.value ?? null);
    case 'has':
    case 'delete':
      return succeeded(Boolean(reader.entry(request.key)));
    case 'ttl': {
      const entry = reader.entry(request.key);
      // False stands for a missing key.
      return succeeded(!!entry && timeLeft({ ttlMs: 0, ...entry }, round.now));
    }
    case 'getMany': {
      const entries = request.keys.map((key) => reader.entry(key) ?? undefined);
      return answerWithValues(entries, round.context.limits);
    }
    case 'deleteMany': {
      const present = request.keys.filter((key) => reader.entry(key));
      return succeeded(encodeValue([request.keys.length, present.length], 'result'));
    }
    case 'size':
      return succeeded(reader.size());
    case 'set':
    case 'setMany':
      return NOTHING;
    default:
      return unreachable(request);
  }
}
