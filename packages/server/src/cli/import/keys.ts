import { quote } from '../../escape.js';
import { CommandError } from '../failure.js';
import { counted } from '../units.js';
import type { SourceRecord } from './record.js';

const LISTED_FAULTS = 10;

const DOUBTFUL_KEYS: [shape: RegExp, doubt: string][] = [
  [/^((grand |sub)?totals?|sum):?$/i, 'may be that of a footer, and is imported like any other'],
  [/^\s|\s$/, 'has a space at one end, which is kept'],
  [/^\d\.\d+E\+\d\d$/, 'may be a long id that a spreadsheet has rounded'],
];

export interface KeyOptions {
  key: string;
  onMissing: 'fail' | 'skip';
  onRepeat: 'fail' | 'first' | 'last';
}

function keyOf({ fields }: SourceRecord, name: string): string | undefined {
  const value = Object.hasOwn(fields, name) ? fields[name] : undefined;
  if (typeof value === 'string') return value.trim() === '' ? undefined : value;
  return typeof value === 'bigint' || Number.isSafeInteger(value) ? String(value) : undefined;
}

function whyKeyless({ fields }: SourceRecord, name: string): string {
  if (Object.hasOwn(fields, name)) {
    const isEmpty = fields[name] === null || typeof fields[name] === 'string';
    return `${quote(name)} is ${isEmpty ? 'empty' : 'neither text nor a whole number'}`;
  }
  const names = Object.keys(fields).slice(0, 10).map(quote).join(', ');
  return `the record has no field ${quote(name)} (it has ${names || 'none'})`;
}

/** Sees every record once, and then knows which of them is stored under each key. */
export class KeyCensus {
  records = 0;
  missing = 0;
  repeated = 0;
  /** The first key of each kind that is valid but may not be what the user meant. */
  readonly doubts = new Map<RegExp, string>();
  readonly #options: KeyOptions;
  readonly #faults: string[] = [];
  // One Map holds 16 million keys at most, so there is one for each last character.
  readonly #owners = new Map<string, Map<string, number>>();
  readonly #lines: number[] = [];

  constructor(options: KeyOptions) {
    this.#options = options;
  }

  add(record: SourceRecord): void {
    const { key: name, onMissing, onRepeat } = this.#options;
    const index = this.records++;
    this.#lines.push(record.line);
    const key = keyOf(record, name);
    if (key === undefined) {
      this.missing++;
      if (onMissing === 'fail') this.#fault(record, () => whyKeyless(record, name));
      return;
    }
    for (const [shape, doubt] of DOUBTFUL_KEYS) {
      if (this.doubts.has(shape) || !shape.test(key)) continue;
      this.doubts.set(shape, `line ${record.line}: the key ${quote(key)} ${doubt}.`);
    }
    const owners = this.#ownersFor(key);
    const owner = owners.get(key);
    // A copy, since a slice would keep its whole chunk of the file in memory.
    if (owner === undefined || onRepeat === 'last') owners.set(` ${key}`.slice(1), index);
    if (owner === undefined) return;
    this.repeated++;
    if (onRepeat !== 'fail') return;
    this.#fault(record, () => `the key ${quote(key)} is also on line ${this.#lines[owner]}`);
  }

  /** Throws if a key is missing or repeated and the options do not say what to do about it. */
  check(fileName: string): void {
    if (this.#faults.length === 0) return;
    const lines = this.#faults.map((fault) => `${fileName}, ${fault}`);
    if (this.missing > 0 && this.#options.onMissing === 'fail') {
      const records = counted(this.missing, 'record has', 'records have');
      lines.push(`${records} no key. --on-missing skip leaves such records out.`);
    }
    if (this.repeated > 0 && this.#options.onRepeat === 'fail') {
      const records = counted(this.repeated, 'record repeats', 'records repeat');
      lines.push(`${records} a key. --on-repeat first or --on-repeat last chooses one.`);
    }
    throw new CommandError([...lines, 'Nothing was imported.'].join('\n'));
  }

  /** The key to store the file's record number `index` under, unless it is left out. */
  keyFor(record: SourceRecord, index: number): string | undefined {
    const key = keyOf(record, this.#options.key);
    return key !== undefined && this.#ownersFor(key).get(key) === index ? key : undefined;
  }

  #ownersFor(key: string): Map<string, number> {
    const last = key.slice(-1);
    const owners = this.#owners.get(last) ?? new Map<string, number>();
    this.#owners.set(last, owners);
    return owners;
  }

  #fault({ line }: SourceRecord, reason: () => string): void {
    if (this.#faults.length < LISTED_FAULTS) this.#faults.push(`line ${line}: ${reason()}.`);
  }
}
