import type { Captures } from '@sojourn/serializer';
import { check, FUNCTION, isObject, type Rule } from '@sojourn/serializer/arguments';
import type { Packed } from '@sojourn/serializer/internal';
import { encodeStored, packVisitor } from '@sojourn/serializer/internal';
import type { Entry } from './calls/call-site.js';
import type { Requests } from './calls/requests.js';

const CAPTURES: Rule = [
  'a thunk such as () => ({ min }), or an object',
  (value) => typeof value === 'function' || (isObject(value) && !Array.isArray(value)),
];

/** Where calls go, and the captures that they declare. */
export class CallContext {
  readonly requests: Requests;
  /** One for each `with`. */
  protected readonly layers: readonly Captures[];

  constructor(requests: Requests, layers: readonly Captures[] = []) {
    this.requests = requests;
    this.layers = layers;
  }

  with(captures: Captures): CallContext {
    return new CallContext(this.requests, this.layersWith(captures));
  }

  on(map: string): MapContext {
    return new MapContext(this.requests, map, this.layers);
  }

  /** `what` starts the message if `visitor` is no function, as in "The visitor of filter". */
  pack(what: string, visitor: Entry): Packed {
    check(what, visitor, FUNCTION);
    const { layers } = this;
    const outer = layers.length > 1 ? layers.slice(0, -1) : undefined;
    return packVisitor(visitor, layers.at(-1), this.requests.limits, outer);
  }

  encode(value: unknown, pathRoot: string): Uint8Array {
    return encodeStored(value, pathRoot, this.requests.limits);
  }

  protected layersWith(captures: Captures): Captures[] {
    check('The captures', captures, CAPTURES);
    return [...this.layers, captures];
  }
}

/** What a map shares with its queries. */
export class MapContext extends CallContext {
  readonly map: string;

  constructor(requests: Requests, map: string, layers: readonly Captures[]) {
    super(requests, layers);
    this.map = map;
  }

  override with(captures: Captures): MapContext {
    return new MapContext(this.requests, this.map, this.layersWith(captures));
  }
}
