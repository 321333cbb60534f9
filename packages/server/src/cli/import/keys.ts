import { quote } from '../../base/escape.js';
import { counted } from '../units.js';
import { KeyOwners } from './key-owners.js';
import { listed } from './names.js';
import type { SourceRecord } from './record.js';

const LISTED_FAULTS = 10;

const FOOTER = /^((grand |sub)?totals?|sum):?$/i;
const DOUBTFUL_KEYS: [shape: RegExp, doubt: string][] = [
  [FOOTER, 'may be that of a footer, and is imported like any other'],
  [/^\s|\s$/, 'has a space at one end, which is kept'],
  [/^\d\.\d+E\+\d\d$/, 'may be a long id that a spreadsheet has rounded'],
];

export interface KeyOptions {
  onMissing: 'fail' | 'skip';
  onRepeat: 'fail' | 'first' | 'last';
}

/** Sees every record once, and then knows which of them is stored under each key. */
export interface Keys {
  readonly records: number;
  readonly missing: number;
  readonly repeated: number;
  add(record: SourceRecord): void;
  /** Why the records cannot be stored, in lines. None if they can. */
  faults(fileName: string): string[];
  /** What the user should know if they can. */
  notes(fileName: string): string[];
  /** The key to store the file's record number `index` under, unless it is left out. */
  keyFor(record: SourceRecord, index: number): string | undefined;
}

export function keyPart({ fields }: SourceRecord, name: string): string | undefined {
  const value = Object.hasOwn(fields, name) ? fields[name] : undefined;
  if (typeof value === 'string') return value.trim() === '' ? undefined : value;
  return typeof value === 'bigint' || Number.isSafeInteger(value) ? String(value) : undefined;
}

export function keyOf(record: SourceRecord, names: string[]): string | undefined {
  const parts = names.map((name) => keyPart(record, name));
  return parts.includes(undefined) ? undefined : parts.join('/');
}

function whyKeyless(record: SourceRecord, names: string[]): string {
  const { fields } = record;
  const name = names.find((each) => keyPart(record, each) === undefined) as string;
  if (Object.hasOwn(fields, name)) {
    const isEmpty = fields[name] === null || typeof fields[name] === 'string';
    return `${quote(name)} is ${isEmpty ? 'empty' : 'neither text nor a whole number'}`;
  }
  return `the record has no field ${quote(name)} (it has ${listed(Object.keys(fields)) || 'none'})`;
}

/** Keys that count the records from 1, all as wide as the last, so that they sort in that order. */
export class RowKeys implements Keys {
  records = 0;
  readonly missing = 0;
  readonly repeated = 0;
  #last: SourceRecord | undefined;

  add(record: SourceRecord): void {
    this.records++;
    this.#last = record;
  }

  faults(): string[] {
    return [];
  }

  notes(fileName: string): string[] {
    const [first] = Object.values(this.#last?.fields ?? {});
    if (typeof first !== 'string' || !FOOTER.test(first)) return [];
    const doubt = `${quote(first)} may start a footer, which is imported like any other record`;
    return [`${fileName}, line ${this.#last?.line}: ${doubt}.`];
  }

  keyFor(_record: SourceRecord, index: number): string {
    return String(index + 1).padStart(String(this.records).length, '0');
  }
}

/** Keys that are made of the records' fields. */
export class FieldKeys implements Keys {
  records = 0;
  missing = 0;
  repeated = 0;
  readonly #names: string[];
  readonly #options: KeyOptions;
  /** The first key of each kind that is valid but may not be what the user meant. */
  readonly #doubts = new Map<RegExp, string>();
  readonly #faults: string[] = [];
  readonly #owners = new KeyOwners();
  /** By the fields themselves, for keys that have a `/` inside one of several. */
  readonly #splits = new KeyOwners();
  #clashes = 0;
  #firstSlashNote: string | undefined;
  readonly #lines: number[] = [];

  constructor(names: string[], options: KeyOptions) {
    this.#names = names;
    this.#options = options;
  }

  add(record: SourceRecord): void {
    const { onMissing, onRepeat } = this.#options;
    const index = this.records++;
    this.#lines.push(record.line);
    const key = keyOf(record, this.#names);
    if (key === undefined) {
      this.missing++;
      if (onMissing === 'fail') this.#fault(record, () => whyKeyless(record, this.#names));
      return;
    }
    if (!key.isWellFormed()) {
      this.#fault(record, () => `the key ${quote(key)} holds half of a surrogate pair`);
      return;
    }
    for (const [shape, doubt] of DOUBTFUL_KEYS) {
      if (this.#doubts.has(shape) || !shape.test(key)) continue;
      this.#doubts.set(shape, `line ${record.line}: the key ${quote(key)} ${doubt}.`);
    }
    const owner = this.#owners.get(key);
    const isNewSplit = this.#addSplit(record, key, index);
    if (owner === undefined || onRepeat === 'last') this.#owners.set(key, index);
    if (owner === undefined) return;
    // Not a repeat of the earlier record, so choosing between the two would lose one.
    if (isNewSplit) {
      this.#clashes++;
      const also = `the key ${quote(key)} is also on line ${this.#lines[owner]}`;
      this.#fault(record, () => `${also}, joined from other values`);
      return;
    }
    this.repeated++;
    if (onRepeat !== 'fail') return;
    this.#fault(record, () => `the key ${quote(key)} is also on line ${this.#lines[owner]}`);
  }

  faults(fileName: string): string[] {
    // In a file of one line, many faults read the same.
    const lines = [...new Set(this.#faults)].map((fault) => `${fileName}, ${fault}`);
    if (this.missing > 0 && this.#options.onMissing === 'fail') {
      const records = counted(this.missing, 'record has', 'records have');
      const advice =
        this.missing < this.records ? ' --on-missing skip leaves such records out.' : '';
      lines.push(`${records} no key.${advice}`);
    }
    if (this.repeated > 0 && this.#options.onRepeat === 'fail') {
      const records = counted(this.repeated, 'record repeats', 'records repeat');
      lines.push(`${records} a key. --on-repeat first or --on-repeat last chooses one.`);
    }
    if (this.#clashes > 0) {
      const records = counted(this.#clashes, 'record gets', 'records get');
      lines.push(`${records} the key of a different one, because a field holds a "/".`);
    }
    return lines;
  }

  notes(fileName: string): string[] {
    const notes = [...this.#doubts.values()].map((doubt) => `${fileName}, ${doubt}`);
    if (this.#firstSlashNote !== undefined) notes.push(`${fileName}, ${this.#firstSlashNote}`);
    if (this.missing > 0) notes.push(`Left out: ${counted(this.missing, 'record')} with no key.`);
    if (this.repeated > 0) {
      notes.push(`Left out: ${counted(this.repeated, 'record')} with a repeated key.`);
    }
    return notes;
  }

  keyFor(record: SourceRecord, index: number): string | undefined {
    const key = keyOf(record, this.#names);
    return key !== undefined && this.#owners.get(key) === index ? key : undefined;
  }

  /** Whether the key can be split in several ways, and no earlier record has split it in this one. */
  #addSplit(record: SourceRecord, key: string, index: number): boolean {
    if (this.#names.length === 1) return false;
    const parts = this.#names.map((name) => keyPart(record, name) as string);
    if (!parts.some((part) => part.includes('/'))) return false;
    this.#firstSlashNote ??= `line ${record.line}: the key ${quote(key)} has a "/" inside a field, so it would replace an entry whose fields join to the same text.`;
    const split = `${parts.map(({ length }) => length)} ${key}`;
    if (this.#splits.get(split) !== undefined) return false;
    this.#splits.set(split, index);
    return true;
  }

  #fault({ line }: SourceRecord, reason: () => string): void {
    if (this.#faults.length < LISTED_FAULTS) this.#faults.push(`line ${line}: ${reason()}.`);
  }
}
