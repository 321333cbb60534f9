import { SojournError } from '@sojourn/serializer';
import type { CheckedVisitor } from '../code/registry.js';
import { Quota } from '../sandbox/quota.js';
import type { TriggerDefinition } from './definition.js';

let nextSerial = 0;

/** A stored trigger, ready to run. */
export class Trigger {
  readonly serial = nextSerial++;
  readonly bytes: Uint8Array;
  readonly definition: TriggerDefinition;
  readonly map: string;
  readonly name: string;
  /** Each once. */
  readonly maps: readonly string[];
  /** An error if this server may not run it. */
  readonly visitor: CheckedVisitor | SojournError;
  /** It is an account of its own, so it holds one sandbox process at most, whoever's calls fire it. */
  readonly quota = new Quota();
  /** Its last run in the sandbox was too slow for the processes of the quick triggers. */
  isSlow = false;
  /** When a fault of it was last logged. */
  loggedAt = Number.NEGATIVE_INFINITY;

  constructor(
    bytes: Uint8Array,
    definition: TriggerDefinition,
    visitor: CheckedVisitor | SojournError,
  ) {
    this.bytes = bytes;
    this.definition = definition;
    this.map = definition.map;
    this.name = definition.name;
    this.maps = [...new Set(definition.maps)];
    this.visitor = visitor;
  }

  get source(): string {
    return this.definition.codes[0]?.source ?? '';
  }

  /** Starts a sentence. */
  get title(): string {
    return `The trigger ${JSON.stringify(this.name)} of the map ${JSON.stringify(this.map)}`;
  }

  get isUsable(): boolean {
    return !(this.visitor instanceof SojournError);
  }
}
