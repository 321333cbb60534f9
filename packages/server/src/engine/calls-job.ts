import type { CheckedVisitor } from '../code/registry.js';
import { unreachable } from '../invariant.js';
import type { CallsJob, SandboxCall, Updater } from '../sandbox/jobs.js';
import { needsCopies, type Visitor } from '../sandbox/visitor.js';
import type { Entry } from '../store/store.js';
import type { Call } from './call.js';
import type { MapState } from './map-state.js';
import type { VisitorRequest } from './request.js';

function updaterOf(visitor: CheckedVisitor): Updater<Visitor> {
  return { visitor, ...visitor.code.asUpdater };
}

/** Collects the entries and the calls of one job for the sandbox. */
export class CallsJobBuilder {
  readonly calls: SandboxCall<Visitor>[] = [];
  readonly values: (Uint8Array | null)[] = [];
  readonly #expiries: number[] = [];
  readonly #sizes: (number | null)[] = [];
  readonly #owners: number[] = [];
  readonly #keys: string[] = [];
  readonly #maps = new Map<
    MapState,
    { readonly index: number; readonly slots: Map<string, number> }
  >();

  addMap(map: MapState, size: number | null): void {
    if (this.#maps.has(map)) return;
    this.#maps.set(map, { index: this.#sizes.push(size) - 1, slots: new Map() });
  }

  /** Its map must have been added. */
  addEntry(map: MapState, key: string, entry: Entry | undefined): void {
    const known = this.#maps.get(map);
    if (known === undefined || known.slots.has(key)) return;
    known.slots.set(key, this.#keys.push(key) - 1);
    this.#owners.push(known.index);
    this.values.push(entry?.value ?? null);
    this.#expiries.push(entry?.expiresAt ?? 0);
  }

  /** Shows a write that needs no visitor to the calls after it, if they can read that key. */
  addPut(map: MapState, key: string, entry: Entry | undefined): void {
    const slot = this.#maps.get(map)?.slots.get(key);
    const { value = null, expiresAt = 0 } = entry ?? {};
    if (slot !== undefined) this.calls.push({ kind: 'put', slot, value, expiresAt });
  }

  /** Returns its index among the job's units. Its maps and its key must have been added. */
  addCall(call: Call): number {
    return this.calls.push(this.#toSandboxCall(call, call.request as VisitorRequest)) - 1;
  }

  build(now: number, seed: number, isolated: CallsJob['isolated']): CallsJob<Visitor> {
    const { calls, values } = this;
    const entries = { maps: this.#owners, keys: this.#keys, values, expiries: this.#expiries };
    return { kind: 'calls', now, seed, sizes: this.#sizes, ...entries, calls, isolated };
  }

  #toSandboxCall(call: Call, request: VisitorRequest): SandboxCall<Visitor> {
    const slotOf = (key: string): number => this.#maps.get(call.map)?.slots.get(key) as number;
    switch (request.kind) {
      case 'applyToKey':
        return { kind: 'apply', slot: slotOf(request.key), visitor: request.visitor };
      case 'updateKey': {
        const { key, visitor, initial, returning, window } = request;
        return {
          kind: 'update',
          slot: slotOf(key),
          updater: updaterOf(visitor),
          initial,
          returning,
          window,
        };
      }
      case 'changeEach': {
        const { keys, stages, updater } = request;
        return {
          kind: 'changeEach',
          slots: keys.map(slotOf),
          stages,
          updater: updater && updaterOf(updater),
        };
      }
      case 'applyTo':
      case 'update': {
        const { argument, visitor } = request;
        const maps = request.maps.map((_, at) => this.#maps.get(call.mapAt(at))?.index as number);
        // A helper or a library may change whatever it is given.
        const mayChangeObjects =
          visitor.code.mayChangeObjects || visitor.codes.length > 1 || needsCopies([visitor]);
        return {
          kind: 'transact',
          maps,
          argument,
          visitor,
          writable: call.writes,
          mayChangeObjects,
          setsVariable: visitor.code.setsVariable,
        };
      }
      default:
        return unreachable(request);
    }
  }
}
