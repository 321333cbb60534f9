import type { Captures } from '@sojourn/serializer';
import type { Packed } from '@sojourn/serializer/internal';
import { encodeValue, packVisitor } from '@sojourn/serializer/internal';
import { check, FUNCTION } from './arguments.js';
import type { Entry } from './calls/call-site.js';
import type { Requests } from './calls/requests.js';

/** By name, so a thunk among several is no safer from a minifier than an object. */
function merge(layers: readonly Captures[]): object {
  const objects = layers.map((layer) => (typeof layer === 'function' ? layer() : layer));
  return Object.fromEntries(objects.flatMap((object) => Object.entries(object)));
}

/** What a map shares with its queries: where calls go, and the captures that they declare. */
export class Scope {
  readonly requests: Requests;
  readonly map: string;
  /** One for each `with`. */
  readonly #captures: readonly Captures[];

  constructor(requests: Requests, map: string, captures: readonly Captures[] = []) {
    this.requests = requests;
    this.map = map;
    this.#captures = captures;
  }

  with(captures: Captures): Scope {
    return new Scope(this.requests, this.map, [...this.#captures, captures]);
  }

  /** `what` starts the message if `visitor` is no function, as in "The visitor of filter". */
  pack(what: string, visitor: Entry): Packed {
    check(what, visitor, FUNCTION);
    const captures = this.#captures.length > 1 ? merge(this.#captures) : this.#captures[0];
    return packVisitor(visitor, captures, this.requests.limits);
  }

  encode(value: unknown, pathRoot: string): Uint8Array {
    return encodeValue(value, pathRoot, this.requests.limits);
  }
}
