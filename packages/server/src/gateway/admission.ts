// Turns a request's tuple into named fields. On the way it checks the limits and the connection's
// rights, and resolves the code.
import { SojournError } from '@sojourn/serializer';
import { holdsCode } from '@sojourn/serializer/internal';
import {
  checkKey,
  type MapsArgument,
  type Request,
  Up,
  type WireIndexRange,
  type WireRange,
  type Stage as WireStage,
  type Terminal as WireTerminal,
  type WireVisitor,
} from '@sojourn/serializer/protocol';
import { tooLarge } from '../base/errors.js';
import { unreachable } from '../base/invariant.js';
import { refuseSystemMap } from '../base/system-maps.js';
import type { CheckedVisitor } from '../code/registry.js';
import { refuseLostAssignment, refuseLostCapture, refuseLostCheck } from '../code/slips.js';
import { evaluateQuietly } from '../interpreter/run.js';
import { decode } from '../interpreter/stored-value.js';
import { checkData } from '../interpreter/values.js';
import { type IndexRange, readIndexRange } from '../model/index-range.js';
import { withPrefix } from '../model/key-range.js';
import type { Grouping, Stage } from '../model/stages.js';
import { type AskedQuery, type Ending, inKeyOrder } from '../query/query.js';
import type { SignIn } from '../rules/sign-in.js';
import type { Services } from '../transaction/services.js';
import type { Footprint } from '../transaction/transaction.js';
import { type CodeTable, localeOf } from './code-table.js';
import type { AdmittedRequest } from './requests.js';
import { RIGHTS, type Rights } from './rights.js';

const MAX_STEP_KEYS = 2048;
const BOUND_STEPS = 40_000;
const WHOLE_RANGE: WireRange = [null, null, null, false];
const NO_WINDOW = { ttlMs: 0, renewTtl: false };

type Pipeline = readonly [
  tag: number,
  id: number,
  map: string,
  range: WireRange,
  stages: WireStage[],
  ...unknown[],
];

function mapsOf(message: Request): readonly string[] {
  if (message[0] === Up.SetTrigger) return [message[2], ...message[4]];
  const [, , maps] = message;
  return typeof maps === 'string' ? [maps] : (maps ?? []);
}

/** The admission of one request. */
export class Admission {
  /** Its values that hold closures, whose code is still to be admitted. */
  #valuesWithCode: Uint8Array[] | undefined;
  readonly request: AdmittedRequest;
  /** For a step of `updateEach` over a range of an index, which is still to become a stage. */
  #indexed: AskedQuery | undefined;
  readonly #services: Services;
  readonly #rights: Rights;
  readonly #signIn: SignIn | undefined;
  readonly #codes: CodeTable;
  readonly #maps: readonly string[];

  constructor(
    services: Services,
    rights: Rights,
    signIn: SignIn | undefined,
    codes: CodeTable,
    message: Request,
  ) {
    const [tag] = message;
    this.#services = services;
    this.#rights = rights;
    this.#signIn = signIn;
    this.#codes = codes;
    this.#maps = mapsOf(message);
    // Before the rights, whose check of each map may look at all the others.
    if (message[0] === Up.ApplyTo || message[0] === Up.Update || message[0] === Up.View)
      this.#checkTransaction(message[2], message[3], 1);
    if (message[0] === Up.SetTrigger) this.#checkTransaction(message[4], message[5], 0);
    for (const map of this.#maps) checkKey(map, services.limits.keyBytes, "A map's name");
    for (const map of this.#maps) {
      for (const right of RIGHTS[tag]) rights.demand(map, right, this.#maps);
    }
    this.request = this.#name(message);
  }

  /** Undefined if `request` is complete as it is. */
  complete(): Promise<AdmittedRequest> | undefined {
    const { code, store } = this.#services;
    const [query, request] = [this.#indexed, this.request];
    if (query === undefined || request.kind !== 'changeEach')
      return this.#valuesWithCode && code.admitValues(this.#valuesWithCode)?.then(() => request);
    return store.snapshot(query.map).then(async (snapshot) => {
      snapshot.close();
      const { stages } = await inKeyOrder(
        this.#services,
        { ...query, visibility: undefined },
        snapshot,
        false,
      );
      return { ...request, stages };
    });
  }

  #name(message: Request): AdmittedRequest {
    const map = this.#maps[0] as string;
    switch (message[0]) {
      case Up.Get:
        return { kind: 'get', map, key: this.#key(message[3]) };
      case Up.Has:
        return { kind: 'has', map, key: this.#key(message[3]) };
      case Up.Ttl:
        return { kind: 'ttl', map, key: this.#key(message[3]) };
      case Up.Expire:
        return { kind: 'expire', map, key: this.#key(message[3]), ttlMs: message[4] };
      case Up.SetKeepingTtl:
        return {
          kind: 'setKeepingTtl',
          map,
          key: this.#key(message[3]),
          value: this.#value(message[4]),
        };
      case Up.Delete:
        return { kind: 'delete', map, key: this.#key(message[3]) };
      case Up.GetMany:
        return { kind: 'getMany', map, keys: message[3].map((key) => this.#key(key)) };
      case Up.Size: {
        const query = this.#query([Up.Size, 0, map, WHOLE_RANGE, []]);
        const signIn = this.#signIn;
        // The facts may change before the call runs.
        const mayHide = signIn?.facts ?? signIn?.policyOf(map).visibility;
        return mayHide ? { kind: 'visibleSize', query } : { kind: 'size', map };
      }
      case Up.Clear:
        return { kind: 'clear', map, restore: this.#restore(message[3]) };
      case Up.Set:
      case Up.SetIfAbsent: {
        const [tag, , , key, value, ttlMs] = message;
        const kind = tag === Up.Set ? 'set' : 'setIfAbsent';
        return { kind, map, key: this.#key(key), value: this.#value(value), ttlMs };
      }
      case Up.SetMany: {
        const entries = message[3].map(([key, value, expiresAt]) => {
          return { key: this.#key(key), value: this.#value(value), expiresAt };
        });
        // Only the last value of a key is ever stored.
        const distinct = [...new Map(entries.map((entry) => [entry.key, entry])).values()];
        const [ttlMs, restore] = [message[4], this.#restore(message[5])];
        return { kind: 'setMany', map, entries: distinct, ttlMs, restore };
      }
      case Up.ApplyToKey: {
        const [, , , key, visitor] = message;
        return { kind: 'applyToKey', map, key: this.#key(key), visitor: this.#visitor(visitor) };
      }
      case Up.UpdateKey: {
        const [, , , key, visitor, initial, returning, window] = message;
        return {
          kind: 'updateKey',
          map,
          key: this.#key(key),
          visitor: this.#updater(visitor),
          initial: initial && this.#value(initial),
          returning: returning && this.#visitor(returning),
          window: window ? { ttlMs: window[0], renewTtl: window[1] } : NO_WINDOW,
        };
      }
      case Up.ChangeEach:
        return this.#changeEach(this.#query(message), message[5], message[6]);
      case Up.Indexes:
        return { kind: 'indexes', map };
      case Up.Triggers:
        return { kind: 'triggers', map };
      case Up.SetTrigger: {
        const [, , , given, maps, argument, wire, restored] = message;
        refuseSystemMap(map, 'trigger');
        const name = this.#triggerName(given);
        const visitor = this.#visitor(wire);
        refuseLostCheck(visitor);
        const { codes, captures, locale: own } = visitor;
        const locale = restored ? restored[0] && localeOf(...restored[0]) : own;
        const definition = { map, name, maps, argument, codes, captures, locale };
        return { kind: 'setTrigger', map, definition, isTrial: restored?.[1] ?? false };
      }
      case Up.DropTrigger:
        this.#rights.demandRun(this.#maps);
        return { kind: 'dropTrigger', map, name: this.#triggerName(message[3]) };
      case Up.TryEntries: {
        const [, , , given, definitions, replaces, firesTriggers = false] = message;
        if (definitions.length > 0) this.#rights.demandRun(this.#maps);
        const entries = given.map(([key, value]) => ({
          key: this.#key(key),
          value: this.#value(value),
        }));
        return { kind: 'tryEntries', map, entries, definitions, replaces, firesTriggers };
      }
      case Up.DropIndex:
        return { kind: 'dropIndex', map, name: this.#indexName(message[3]) };
      case Up.CreateIndex: {
        const [, , , name, keyOf, unique, multi, isRestored] = message;
        refuseSystemMap(map, 'index');
        const options = {
          name: this.#indexName(name),
          unique,
          multi,
          isRestored,
          // Every start of a program declares its indexes again, also those that a release accepted.
          visitor: this.#resolve(keyOf),
        };
        return { kind: 'createIndex', map, options };
      }
      case Up.ApplyTo:
      case Up.Update: {
        const [tag, , maps, argument, visitor] = message;
        const kind = tag === Up.Update ? 'update' : 'applyTo';
        return { kind, maps, argument, visitor: this.#visitor(visitor) };
      }
      case Up.View: {
        const [, , maps, argument, visitor] = message;
        return {
          kind: 'view',
          call: { kind: 'applyTo', maps, argument, visitor: this.#visitor(visitor) },
        };
      }
      case Up.CatchUp:
        return { kind: 'catchUp' };
      case Up.Query:
      case Up.Watch: {
        const [tag, , , , , terminal] = message;
        const kind = tag === Up.Watch ? 'watch' : 'query';
        return { kind, query: this.#query(message), terminal: this.#terminal(terminal) };
      }
      case Up.Stream:
        return { kind: 'stream', query: this.#query(message) };
      case Up.Subscribe: {
        const [, , , , , initial, after] = message;
        return { kind: 'subscribe', query: this.#query(message), initial, after };
      }
      case Up.Maps:
        return { kind: 'maps' };
      case Up.Dump: {
        const { limits } = this.#services;
        this.#rights.demand('', 'manage');
        const maps = message[2] && [...new Set(this.#maps)];
        if (maps && maps.length > limits.maps) throw tooLarge('The number of maps', 'maps', limits);
        return { kind: 'dump', maps };
      }
      default:
        return unreachable(message);
    }
  }

  #checkTransaction(maps: readonly string[], argument: MapsArgument, least: number): void {
    const { limits } = this.#services;
    if (maps.length > limits.transactionMaps) {
      throw tooLarge("The number of a transaction's maps", 'transactionMaps', limits);
    }
    const wanted = argument === 'one' ? 1 : (argument === 'array' ? maps : argument).length;
    if (maps.length < least || maps.length !== wanted) {
      throw new SojournError(
        'INVALID_ARGUMENT',
        'A transaction needs a map, and one name for each.',
      );
    }
  }

  #changeEach(query: AskedQuery, given: string[], updater: WireVisitor | null): AdmittedRequest {
    const { map, stages, index } = query;
    const keys = given.map((key) => this.#key(key));
    const isStep =
      keys.length > 0 && keys.length <= MAX_STEP_KEYS && new Set(keys).size === keys.length;
    if (!isStep || stages.some(({ kind }) => kind !== 'filter')) {
      const message = `A step takes only filters, and from 1 to ${MAX_STEP_KEYS} different keys.`;
      throw new SojournError('INVALID_ARGUMENT', message);
    }
    if (index !== null) this.#indexed = query;
    else if (stages.length === 0 && updater === null) return { kind: 'deleteMany', map, keys };
    return { kind: 'changeEach', map, keys, stages, updater: updater && this.#updater(updater) };
  }

  /** Going round the triggers takes the rights that dropping them does. */
  #restore(isAsked = false): Footprint['restore'] {
    if (!isAsked) return undefined;
    const map = this.#maps[0] as string;
    this.#rights.demand(map, 'manage');
    try {
      this.#rights.demand(map, 'read');
      this.#rights.demandRun(this.#maps);
      return { refusal: undefined };
    } catch (error) {
      const message = `A restore goes round the map's triggers. ${(error as Error).message}`;
      return { refusal: new SojournError('FORBIDDEN', message) };
    }
  }

  #triggerName(name: string): string {
    checkKey(name, this.#services.limits.keyBytes, "A trigger's name");
    return name;
  }

  #indexName(name: string): string {
    checkKey(name, this.#services.limits.keyBytes, "An index's name");
    return name;
  }

  #indexRange([name, ...bounds]: WireIndexRange): IndexRange {
    const { limits } = this.#services;
    const values = evaluateQuietly(limits, BOUND_STEPS, () =>
      bounds.map((bytes) => {
        const value = bytes === null ? undefined : decode(bytes);
        checkData(value);
        return value;
      }),
    );
    if (values !== undefined)
      return readIndexRange(this.#indexName(name), values[0], values[1], values[2]);
    throw new SojournError(
      'INVALID_ARGUMENT',
      'An option equals, gte or lt is too large, or is a value that no index has.',
    );
  }

  #query([, , map, [prefix, gte, lt, reverse, index], stages]: Pipeline): AskedQuery {
    const { limits } = this.#services;
    if (stages.length > limits.stages) throw tooLarge('The number of stages', 'stages', limits);
    for (const bound of [prefix, gte, lt]) if (bound !== null) this.#key(bound);
    return {
      map,
      range: index
        ? { reverse }
        : withPrefix({ gte: gte || undefined, lt: lt ?? undefined, reverse }, prefix ?? ''),
      index: index ? this.#indexRange(index) : null,
      stages: stages.map((stage) => this.#stage(stage)),
    };
  }

  #stage(stage: WireStage): Stage<CheckedVisitor> {
    const [kind, operand, reducer, initial] = stage;
    switch (kind) {
      case 'distinct':
        return { kind };
      case 'skip':
      case 'limit':
        return { kind, count: operand };
      case 'filter':
      case 'map':
      case 'flatMap':
      case 'sort':
        return { kind, visitor: this.#visitor(operand) };
      case 'group':
        return { kind, ...this.#grouping(operand, reducer, initial) };
      default:
        return unreachable(kind);
    }
  }

  #grouping(
    keyOf: WireVisitor,
    reducer: WireVisitor,
    initial: Uint8Array,
  ): Grouping<CheckedVisitor> {
    return {
      keyOf: this.#visitor(keyOf),
      reducer: this.#updater(reducer),
      initial: this.#value(initial),
    };
  }

  #terminal(terminal: WireTerminal): Ending {
    const [kind, first, second, third] = terminal;
    switch (kind) {
      case 'toArray':
      case 'first':
      case 'count':
      case 'entries':
      case 'explain':
        return { kind };
      case 'page':
        if (first === 0)
          throw new SojournError('INVALID_ARGUMENT', 'The size of a page must be 1 or more.');
        return { kind, size: first, after: second, mayHoldCode: this.#signIn === undefined };
      case 'keys':
        // Only a bulk change asks for these, and it should not read a whole map to be refused.
        this.#rights.demand(this.#maps[0] as string, 'write');
        return { kind, after: first === null ? first : this.#key(first), scans: second };
      case 'sum':
      case 'average':
      case 'min':
      case 'max':
      case 'groupBy':
        return { kind, visitor: this.#visitor(first) };
      case 'reduce':
        return { kind, reducer: this.#updater(first), initial: this.#value(second) };
      case 'groupReduce':
        return { kind, ...this.#grouping(first, second, third) };
      default:
        return unreachable(kind);
    }
  }

  #key(key: string): string {
    checkKey(key, this.#services.limits.keyBytes);
    return key;
  }

  #value(value: Uint8Array): Uint8Array {
    const { limits } = this.#services;
    if (value.length > limits.valueBytes) throw tooLarge('A value', 'valueBytes', limits);
    if (holdsCode(value)) {
      this.#rights.demandStoredCode(this.#maps);
      this.#valuesWithCode ??= [];
      this.#valuesWithCode.push(value);
    }
    return value;
  }

  /** For a function that gives the next value from its first argument, as a reducer does too. */
  #updater(wire: WireVisitor): CheckedVisitor {
    const visitor = this.#visitor(wire);
    refuseLostAssignment(visitor.code);
    return visitor;
  }

  #visitor(wire: WireVisitor): CheckedVisitor {
    const visitor = this.#resolve(wire);
    refuseLostCapture(visitor);
    return visitor;
  }

  #resolve(wire: WireVisitor): CheckedVisitor {
    this.#rights.demandRun(this.#maps);
    const visitor = this.#codes.resolve(wire);
    this.#rights.demandCode(visitor);
    return visitor;
  }
}
