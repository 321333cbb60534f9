// A backup is MAGIC, the version (u16), blocks, a length of zero (u32), and the SHA-256 of all that.
// A block is its length (u32), then `[map, entries]` in MessagePack. All big-endian.
// In version 2, the first blocks are `[map, [], definitions]`, with the definitions of indexes.
// In version 3, such a block may end with the definitions of triggers too.
import { createHash } from 'node:crypto';
import { packArray, unpackArray } from '@sojourn/serializer/messagepack';
import type { WireEntry } from '@sojourn/serializer/protocol';
import { decodeDefinition } from '../../indexes/definition.js';
import { decodeTrigger } from '../../triggers/definition.js';
import { CommandError } from '../failure.js';
import type { InputFile } from '../input/file.js';

// As in PNG, the first byte and the line break show at once if a copy was made as text.
const MAGIC = Buffer.from('\x89SOJOURN\r\n', 'latin1');
const VERSION = 3;
const DIGEST_BYTES = 32;
const MAX_BLOCK_BYTES = 2 ** 30;

export interface Block {
  map: string;
  entries: WireEntry[];
  definitions?: Uint8Array[];
  triggers?: Uint8Array[];
}

function unsigned(number: number, width: number): Buffer {
  const bytes = Buffer.alloc(width);
  bytes.writeUIntBE(number, 0, width);
  return bytes;
}

export async function* encodeBackup(
  blocks: Iterable<Block> | AsyncIterable<Block>,
): AsyncGenerator<Buffer> {
  const hash = createHash('sha256');
  const hashed = (...parts: Uint8Array[]): Buffer => {
    const bytes = Buffer.concat(parts);
    hash.update(bytes);
    return bytes;
  };
  const encode = ({ map, entries, definitions, triggers = [] }: Block): Buffer => {
    const more = definitions ? [definitions, ...(triggers.length > 0 ? [triggers] : [])] : [];
    const block = packArray([map, entries, ...more]);
    return hashed(unsigned(block.length, 4), block);
  };
  // A backup has the lowest version that can hold it, so the blocks of definitions wait for the header.
  let waiting: Block[] | undefined = [];
  function* start(): Generator<Buffer> {
    if (waiting === undefined) return;
    const hasTriggers = waiting.some(({ triggers }) => triggers?.length);
    yield hashed(MAGIC, unsigned(hasTriggers ? VERSION : waiting.length > 0 ? 2 : 1, 2));
    for (const block of waiting) yield encode(block);
    waiting = undefined;
  }
  for await (const block of blocks) {
    if (block.definitions !== undefined && waiting !== undefined) waiting.push(block);
    else yield* [...start(), encode(block)];
  }
  yield* start();
  yield Buffer.concat([hashed(unsigned(0, 4)), hash.digest()]);
}

function isEntry(entry: unknown): boolean {
  if (!Array.isArray(entry)) return false;
  const [key, value, expiresAt] = entry as unknown[];
  const isTime = Number.isSafeInteger(expiresAt) && (expiresAt as number) >= 0;
  return typeof key === 'string' && value instanceof Uint8Array && isTime;
}

function toBlock(bytes: Uint8Array): Block | undefined {
  try {
    const [map, entries, definitions, triggers] = unpackArray(bytes) as [
      unknown,
      unknown,
      Uint8Array[]?,
      Uint8Array[]?,
    ];
    const isBlock = typeof map === 'string' && Array.isArray(entries) && entries.every(isEntry);
    for (const definition of definitions ?? []) decodeDefinition(definition);
    if (!isBlock || triggers?.some((trigger) => decodeTrigger(trigger).map !== map))
      return undefined;
    return { map, entries, ...(definitions && { definitions }), ...(triggers && { triggers }) };
  } catch {
    return undefined;
  }
}

/** The checksum comes last: trust no block until one reading has reached the end. */
export async function* decodeBackup(file: InputFile): AsyncGenerator<Block> {
  const fault = (reason: string): CommandError => new CommandError(`${file.name} ${reason}.`);
  const hash = createHash('sha256');
  let position = 0;
  const take = async (length: number): Promise<Buffer> => {
    if (length > file.size - position) throw fault('is cut off: its end is missing');
    if (length > MAX_BLOCK_BYTES) throw fault(`is damaged near byte ${position}`);
    const bytes = await file.read(position, length);
    hash.update(bytes);
    position += length;
    return bytes;
  };

  const start = await file.read(0, MAGIC.length);
  if (!start.equals(MAGIC.subarray(0, start.length))) {
    throw fault('is not a backup made by `sojourn export`. For CSV or JSON, use `sojourn import`');
  }
  const version = (await take(MAGIC.length + 2)).readUInt16BE(MAGIC.length);
  if (version < 1 || version > VERSION) {
    throw fault(
      `is a backup of version ${version}, and this Sojourn reads up to ${VERSION}. Upgrade it`,
    );
  }
  for (;;) {
    const length = (await take(4)).readUInt32BE();
    if (length === 0) break;
    const block = toBlock(await take(length));
    if (!block) throw fault(`is damaged near byte ${position - length}`);
    yield block;
  }
  const digest = hash.copy().digest();
  if (!digest.equals(await take(DIGEST_BYTES))) throw fault('is damaged: its checksum is wrong');
  if (position < file.size) throw fault('is damaged: more bytes follow its end');
}
