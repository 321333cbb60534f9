import { withVariant } from '../built-ins.js';
import type { ValueLimits } from '../limits.js';
import { checkItems, Decoder, type MakeClosure } from './decoder.js';
import { Encoder, type EncoderOptions, type PartsOf } from './encoder.js';
import {
  type CodeText,
  checkVersion,
  damaged,
  EXTENDED_VERSION,
  FORMAT_VERSION,
} from './format.js';
import { Reader } from './reader.js';
import { Refusal } from './refusal.js';
import { Writer } from './writer.js';

// A value's first byte is its format's version, doubled, plus one if a code table follows.
const PLAIN = FORMAT_VERSION << 1;
const WITH_CODE = PLAIN | 1;
const WITH_EXTENDED_CODE = (EXTENDED_VERSION << 1) | 1;
const NO_CODES: readonly never[] = [];

export function holdsCode(bytes: Uint8Array): boolean {
  return bytes[0] === WITH_CODE || bytes[0] === WITH_EXTENDED_CODE;
}

/** All the code that decoding `bytes` can reach. It is not validated. */
export function codesIn(bytes: Uint8Array): { source: string; names: string[] }[] {
  return holdsCode(bytes) ? readCodeTable(new Reader(bytes, 1)) : [];
}

function readCodeTable(reader: Reader): { source: string; names: string[] }[] {
  const codes = reader.list(() => {
    checkItems(reader.arrayHeader(), 2);
    return { source: reader.string(), names: reader.list(() => reader.string()) };
  });
  const sources = new Set(codes.map((code) => withVariant(code.source, code)));
  if (codes.length === 0 || sources.size < codes.length) {
    throw damaged('a code table is empty or repeats itself');
  }
  return codes;
}

export function writeValue<Code extends CodeText>(
  value: unknown,
  path: string,
  limits: ValueLimits,
  partsOf: PartsOf<Code>,
  options?: EncoderOptions,
): Uint8Array {
  const encoder = new Encoder(path, limits, partsOf, options);
  encoder.writer.byte(PLAIN);
  try {
    encoder.value(value, 0);
  } catch (thrown) {
    throw Refusal.toError(path, thrown);
  }
  const bytes = encoder.writer.finish();
  if (encoder.codes.length === 0) return bytes;

  const writer = new Writer(path, limits.valueBytes);
  writer.byte((encoder.version << 1) | 1);
  writer.arrayHeader(encoder.codes.length);
  for (const { source, names } of encoder.codes) {
    writer.arrayHeader(2);
    writer.string(source);
    writer.arrayHeader(names.length);
    for (const name of names) writer.string(name);
  }
  writer.raw(bytes.subarray(1));
  return writer.finish();
}

export function readValue<Code extends CodeText>(
  bytes: Uint8Array,
  admit: (code: CodeText) => Code,
  makeClosure: MakeClosure<Code>,
): unknown {
  const version = (bytes[0] ?? 0) >> 1;
  // Version 2 adds only to code.
  checkVersion(version, 'a value', holdsCode(bytes) ? EXTENDED_VERSION : FORMAT_VERSION);
  let codes: readonly Code[] = NO_CODES;
  let start = 1;
  if (holdsCode(bytes)) {
    const reader = new Reader(bytes, 1);
    codes = readCodeTable(reader).map(admit);
    start = reader.offset;
  }
  const decoder = new Decoder(bytes, start, codes, makeClosure, version);
  const value = decoder.value(0);
  decoder.finish();
  return value;
}
