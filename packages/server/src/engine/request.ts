// What a caller can ask of the engine.
import type { SojournError } from '@sojourn/serializer';
import type { MapsArgument } from '@sojourn/serializer/protocol';
import type { CheckedVisitor } from '../code/registry.js';
import type { Index } from '../indexes/catalog.js';
import { unreachable } from '../invariant.js';
import type { Stage } from '../sandbox/stages.js';
import type { TtlWindow } from '../sandbox/transaction-writes.js';
import type { Entry, Snapshot } from '../store/store.js';

interface OnMap<Kind> {
  readonly kind: Kind;
  readonly map: string;
}

interface OnKey<Kind> extends OnMap<Kind> {
  readonly key: string;
}

export interface KeyedEntry extends Entry {
  readonly key: string;
}

export interface UpdateKeyRequest extends OnKey<'updateKey'> {
  readonly visitor: CheckedVisitor;
  readonly initial: Uint8Array | null;
  readonly returning: CheckedVisitor | null;
  readonly window: TtlWindow;
}

/** A step of `updateEach` or `deleteEach`. It may stop short, so the engine may cut its `keys`. */
interface Step<Kind> extends OnMap<Kind> {
  readonly keys: string[];
}

export interface ChangeEachRequest extends Step<'changeEach'> {
  /** Each entry must pass them. */
  readonly stages: readonly Stage<CheckedVisitor>[];
  /** Null deletes. */
  readonly updater: CheckedVisitor | null;
}

export interface TransactionRequest {
  readonly kind: 'applyTo' | 'update';
  /** It may name a map twice. */
  readonly maps: readonly string[];
  readonly argument: MapsArgument;
  readonly visitor: CheckedVisitor;
}

export type VisitorRequest =
  | (OnKey<'applyToKey'> & { readonly visitor: CheckedVisitor })
  | UpdateKeyRequest
  | ChangeEachRequest
  | TransactionRequest;

/** What it writes depends on the entry that is there. A `ttlMs` of 0 is no expiry. */
export type ConditionalWrite =
  | (OnKey<'setIfAbsent'> & { readonly value: Uint8Array; readonly ttlMs: number })
  | (OnKey<'setKeepingTtl'> & { readonly value: Uint8Array })
  | (OnKey<'expire'> & { readonly ttlMs: number });

export type UnconditionalRequest =
  | OnKey<'get' | 'has' | 'ttl' | 'delete'>
  | Step<'deleteMany'>
  | OnMap<'size'>
  | (OnMap<'getMany'> & { readonly keys: readonly string[] })
  | (OnKey<'set'> & { readonly value: Uint8Array; readonly ttlMs: number })
  | (OnMap<'setMany'> & { readonly entries: readonly KeyedEntry[]; readonly ttlMs: number });

export type PlainRequest = UnconditionalRequest | ConditionalWrite;

/** Takes its place among the caller's calls, so that a query sees those that were made before it. */
export interface SnapshotRequest extends OnMap<'snapshot'> {
  deliver(result: Snapshot | SojournError): void;
}

/** Puts the index into the map's catalog, unless it is there. */
export interface CreateIndexRequest extends OnMap<'createIndex'> {
  readonly wanted: Index;
  /** Why it may not be made. One that exists already is not refused. */
  readonly refusal: SojournError | undefined;
  deliver(result: undefined | SojournError): void;
}

export type MapRequest =
  PlainRequest | VisitorRequest | OnMap<'clear'> | (OnMap<'dropIndex'> & { readonly name: string });
export type EngineRequest = MapRequest | SnapshotRequest | CreateIndexRequest;

/** What the sequencer needs to know of a request, whatever its kind. */
export interface Footprint {
  readonly writes: boolean;
  /** Null for a request that may touch any key. */
  readonly keys: readonly string[] | null;
  readonly visitors: readonly CheckedVisitor[];
}

const NO_VISITORS: readonly CheckedVisitor[] = [];

export function footprintOf(request: EngineRequest): Footprint {
  switch (request.kind) {
    case 'get':
    case 'has':
    case 'ttl':
      return { writes: false, keys: [request.key], visitors: NO_VISITORS };
    case 'set':
    case 'setIfAbsent':
    case 'setKeepingTtl':
    case 'expire':
    case 'delete':
      return { writes: true, keys: [request.key], visitors: NO_VISITORS };
    case 'getMany':
      return { writes: false, keys: request.keys, visitors: NO_VISITORS };
    case 'setMany':
      return { writes: true, keys: request.entries.map(({ key }) => key), visitors: NO_VISITORS };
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
    case 'dropIndex':
      return { writes: true, keys: null, visitors: NO_VISITORS };
    case 'applyToKey':
      return { writes: false, keys: [request.key], visitors: [request.visitor] };
    case 'updateKey': {
      const { key, visitor, returning } = request;
      return { writes: true, keys: [key], visitors: returning ? [visitor, returning] : [visitor] };
    }
    case 'applyTo':
    case 'update':
      return { writes: request.kind === 'update', keys: null, visitors: [request.visitor] };
    default:
      return unreachable(request);
  }
}
