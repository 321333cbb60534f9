import { isCodeText, packArray, unpackArray } from '@sojourn/serializer/messagepack';
import type { CodeText } from '../model/visitor.js';
import { unreadable } from '../store/failures.js';

/** All that `createIndex` was given. Catalogs and backups keep it, each under its own version. */
export interface IndexDefinition {
  readonly name: string;
  readonly unique: boolean;
  readonly multi: boolean;
  /** Its function's own code, then the code that its captures hold. */
  readonly codes: readonly CodeText[];
  readonly captures: Uint8Array | null;
}

export function encodeDefinition({
  name,
  unique,
  multi,
  codes,
  captures,
}: IndexDefinition): Uint8Array {
  const texts = codes.map(({ source, names }) => [source, names]);
  return packArray([name, unique, multi, captures, texts]);
}

export function decodeDefinition(bytes: Uint8Array): IndexDefinition {
  const [name, unique, multi, captures, texts] = unpackArray(bytes);
  const isDefinition =
    typeof name === 'string' &&
    typeof unique === 'boolean' &&
    typeof multi === 'boolean' &&
    (captures === null || captures instanceof Uint8Array) &&
    Array.isArray(texts) &&
    texts.length > 0 &&
    texts.every(isCodeText);
  if (!isDefinition) throw unreadable('the definition of an index');
  const codes = texts.map(([source, names]) => ({ source, names }));
  return { name, unique, multi, captures, codes };
}
