// What a caller can ask of the engine.
import type { SojournError } from '@sojourn/serializer';
import { unreachable } from '../base/invariant.js';
import type { CheckedVisitor } from '../code/registry.js';
import type { VisitorCall } from '../model/calls.js';
import type { KeyedEntry } from '../model/entry.js';
import type { Footprint } from '../transaction/transaction.js';
import type { TriggerDefinition } from '../triggers/definition.js';

interface OnMap<Kind> {
  readonly kind: Kind;
  readonly map: string;
}

interface OnKey<Kind> extends OnMap<Kind> {
  readonly key: string;
}

type Restorable = Pick<Footprint, 'restore'>;

/** What such a call writes depends on the entry that is there. A `ttlMs` of 0 is no expiry. */
export type ConditionalWrite =
  | (OnKey<'setIfAbsent'> & { readonly value: Uint8Array; readonly ttlMs: number })
  | (OnKey<'setKeepingTtl'> & { readonly value: Uint8Array })
  | (OnKey<'expire'> & { readonly ttlMs: number });

export type UnconditionalRequest =
  | OnKey<'get' | 'has' | 'ttl' | 'delete'>
  // A step of `deleteEach` with no filter. It may stop short, so the engine may cut its `keys`.
  | (OnMap<'deleteMany'> & { readonly keys: string[] })
  | OnMap<'size'>
  | (OnMap<'getMany'> & { readonly keys: readonly string[] })
  | (OnKey<'set'> & { readonly value: Uint8Array; readonly ttlMs: number })
  // Its entries have different keys.
  | (OnMap<'setMany'> &
      Restorable & { readonly entries: readonly KeyedEntry[]; readonly ttlMs: number });

export type PlainRequest = UnconditionalRequest | ConditionalWrite;

/**
 * Work that takes its place among the caller's calls on the map, as the snapshot of a query must see
 * the calls that were made before it. It has no receipt, so it must be safe to repeat.
 */
export interface Task extends OnMap<'snapshot' | 'createIndex'> {
  run(): Promise<void>;
  reject(error: SojournError): void;
}

export interface SetTrigger extends OnMap<'setTrigger'> {
  readonly definition: TriggerDefinition;
  /** It only tells whether the trigger could be set. */
  readonly isTrial: boolean;
}

export type MapRequest =
  | PlainRequest
  | VisitorCall<CheckedVisitor>
  | (OnMap<'clear'> & Restorable)
  | SetTrigger
  | (OnMap<'dropIndex' | 'dropTrigger'> & { readonly name: string });
export type EngineRequest = MapRequest | Task;

export function hasVisitor(request: EngineRequest): request is VisitorCall<CheckedVisitor> {
  return 'visitor' in request || request.kind === 'changeEach';
}

/** These leave entries alone, even those that are due: what keeps entries from expiring must not keep itself from being dropped. */
export function changesOnlyCatalog({ kind }: EngineRequest): boolean {
  return kind === 'dropIndex' || kind === 'setTrigger' || kind === 'dropTrigger';
}

const NO_VISITORS: readonly CheckedVisitor[] = [];

export function footprintOf(request: EngineRequest): Footprint {
  switch (request.kind) {
    case 'get':
    case 'has':
    case 'ttl':
      return { writes: false, keys: [request.key], visitors: NO_VISITORS };
    case 'set':
    case 'setKeepingTtl':
    case 'expire':
    case 'delete':
      return { writes: true, keys: [request.key], visitors: NO_VISITORS };
    case 'setIfAbsent':
      return { writes: true, keys: [request.key], visitors: NO_VISITORS, ifHidden: 'skip' };
    case 'getMany':
      return { writes: false, keys: request.keys, visitors: NO_VISITORS };
    case 'setMany': {
      const keys = request.entries.map(({ key }) => key);
      return { writes: true, keys, visitors: NO_VISITORS, restore: request.restore };
    }
    case 'deleteMany':
      return { writes: true, keys: request.keys, visitors: NO_VISITORS };
    case 'changeEach': {
      const { keys, stages, updater } = request;
      const tests = stages.flatMap((stage) => ('visitor' in stage ? stage.visitor : []));
      return { writes: true, keys, visitors: updater ? [...tests, updater] : tests };
    }
    // Only what needs a receipt counts as a write.
    case 'createIndex':
    case 'size':
    case 'snapshot':
      return { writes: false, keys: null, visitors: NO_VISITORS };
    case 'clear':
      return { writes: true, keys: null, visitors: NO_VISITORS, restore: request.restore };
    case 'dropIndex':
    case 'setTrigger':
    case 'dropTrigger':
      return { writes: true, keys: null, visitors: NO_VISITORS };
    case 'applyToKey':
      return { writes: false, keys: [request.key], visitors: [request.visitor] };
    case 'updateKey': {
      const { key, visitor, returning, initial } = request;
      const visitors = returning ? [visitor, returning] : [visitor];
      return { writes: true, keys: [key], visitors, ifHidden: initial ? 'refuse' : undefined };
    }
    case 'applyTo':
    case 'update':
      return { writes: request.kind === 'update', keys: null, visitors: [request.visitor] };
    default:
      return unreachable(request);
  }
}
