// Checks a request against the limits and the connection's grants, and resolves its code.
import { holdsCode } from '@sojourn/serializer/internal';
import {
  checkKey,
  convertStage,
  convertTerminal,
  type MapCall,
  type QueryRequest,
  type Terminal,
  Up,
  type WireVisitor,
} from '@sojourn/serializer/protocol';
import type { CheckedVisitor } from '../code/registry.js';
import { tooLarge } from '../errors.js';
import { type Pipeline, toRange } from '../query/pipeline.js';
import type { Services } from '../services.js';
import type { Right, Rights } from './access.js';
import type { CodeTable } from './code-table.js';

export class Admission {
  readonly #services: Services;
  readonly #rights: Rights;
  readonly #codes: CodeTable;

  constructor(services: Services, rights: Rights, codes: CodeTable) {
    this.#services = services;
    this.#rights = rights;
    this.#codes = codes;
  }

  map(map: string, right: Right): void {
    checkKey(map, this.#services.limits.keyBytes, "A map's name");
    this.#rights.demand(map, right);
  }

  call(call: MapCall): MapCall<CheckedVisitor> {
    const map = call[2];
    const blind = call[0] >= Up.Set && call[0] <= Up.Clear;
    this.map(map, blind ? 'write' : 'read');
    switch (call[0]) {
      case Up.UpdateKey: {
        const [tag, id, , key, visitor, initial, returning] = call;
        this.#rights.demand(map, 'write');
        this.#key(key);
        if (initial !== null) this.#value(map, initial);
        const resolved = returning && this.#visitor(map, returning);
        return [tag, id, map, key, this.#visitor(map, visitor), initial, resolved];
      }
      case Up.ApplyToKey:
        this.#key(call[3]);
        return [call[0], call[1], map, call[3], this.#visitor(map, call[4])];
      case Up.ApplyTo:
      case Up.Update:
        if (call[0] === Up.Update) this.#rights.demand(map, 'write');
        return [call[0], call[1], map, this.#visitor(map, call[3])];
      case Up.Set:
        this.#key(call[3]);
        this.#value(map, call[4]);
        return call;
      case Up.SetMany:
        for (const [key, value] of call[3]) {
          this.#key(key);
          this.#value(map, value);
        }
        return call;
      case Up.GetMany:
        for (const key of call[3]) this.#key(key);
        return call;
      case Up.Get:
      case Up.Has:
      case Up.Delete:
        this.#key(call[3]);
        return call;
      default:
        return call;
    }
  }

  pipeline([, , map, range, stages]: QueryRequest): Pipeline {
    const { limits } = this.#services;
    this.map(map, 'read');
    if (stages.length > limits.stages) throw tooLarge('The number of stages', 'stages', limits);
    for (const bound of range.slice(0, 3)) if (bound !== null) this.#key(bound);
    const resolve = (visitor: WireVisitor): CheckedVisitor => this.#visitor(map, visitor);
    return {
      map,
      range: toRange(range),
      stages: stages.map((stage) => convertStage(stage, resolve)),
    };
  }

  terminal(map: string, terminal: Terminal): Terminal<CheckedVisitor> {
    const resolved = convertTerminal(terminal, (visitor) => this.#visitor(map, visitor));
    const initial = resolved.at(-1);
    if (initial instanceof Uint8Array) this.#value(map, initial);
    return resolved;
  }

  #key(key: unknown): void {
    checkKey(key, this.#services.limits.keyBytes);
  }

  #value(map: string, value: Uint8Array): void {
    const { limits, code } = this.#services;
    if (value.length > limits.valueBytes) throw tooLarge('A value', 'valueBytes', limits);
    if (!holdsCode(value)) return;
    // Other people's visitors may call it.
    this.#rights.demand(map, 'run');
    code.admitValue(value);
  }

  #visitor(map: string, visitor: WireVisitor): CheckedVisitor {
    this.#rights.demand(map, 'run');
    return this.#codes.resolve(visitor);
  }
}
