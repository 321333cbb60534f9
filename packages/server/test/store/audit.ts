// Accounts for every byte of a folder's page files, from the files alone.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { loadCheckpoints } from '../../src/store/embedded/checkpoint-record.js';
import { decodeMapRecord } from '../../src/store/embedded/map-record.js';
import { Page } from '../../src/store/embedded/page.js';
import {
  fileOf,
  isPageFile,
  namesOf,
  offsetOf,
  totalOf,
} from '../../src/store/embedded/page-files.js';

export function contentsOf(folder: string) {
  const files = readdirSync(folder, { withFileTypes: true }).filter((entry) => entry.isFile());
  return new Map(files.map(({ name }) => [name, readFileSync(join(folder, name))]));
}

/** Fails if two pages of the checkpoint share a byte, or if a file counts a byte as live that no page has. */
export async function auditPages(contents: Map<string, Buffer>) {
  const open = async (name: string) => {
    const bytes = contents.get(name);
    return bytes && { read: async () => bytes, size: async () => bytes.length, async close() {} };
  };
  const [checkpoint] = await loadCheckpoints({ name: 'The folder', files: { open } });
  const files = new Map(checkpoint.files.map((file) => [file.number, { ...file, refs: [] }]));
  const walk = (ref, parentBorn = Infinity, onLeaf = (_page: Page) => {}) => {
    if (ref === undefined) return;
    const file = files.get(fileOf(ref));
    assert(
      file !== undefined && file.born <= parentBorn,
      'A page is in a file that is not its own.',
    );
    file.refs.push(ref);
    const copies = namesOf(file).map((name) =>
      contents.get(name)?.subarray(offsetOf(ref), offsetOf(ref) + ref.bytes),
    );
    assert(
      copies.every((bytes) => bytes && crc32(bytes) === ref.checksum),
      'A page is missing.',
    );
    const page = new Page(copies[0]);
    if (ref.height === 0) return onLeaf(page);
    for (let row = 0; row < page.rowCount; row++) walk(page.child(row), file.born, onLeaf);
  };
  const maps = new Map();
  walk(checkpoint.receipts);
  walk(checkpoint.catalog, Infinity, (leaf) => {
    for (let row = 0; row < leaf.rowCount; row++) {
      const record = decodeMapRecord(leaf.value(row));
      maps.set(leaf.key(row), record);
      for (const { root, deltas } of Object.values(record.trees))
        for (const ref of [root, ...deltas]) walk(ref);
    }
  });
  for (const { refs, liveBytes } of files.values()) {
    refs.sort((a, b) => a.id - b.id);
    const isApart = refs.every(
      (ref, at) => at === 0 || refs[at - 1].id + refs[at - 1].bytes <= ref.id,
    );
    assert(isApart, 'Space is handed out twice.');
    const used = refs.reduce((sum, { bytes }) => sum + bytes, 0);
    assert(
      used === liveBytes,
      `Space is leaked: ${liveBytes} bytes count as live, and ${used} are.`,
    );
  }
  const listed = new Set(checkpoint.files.flatMap(namesOf));
  return {
    maps,
    fileCount: files.size,
    strays: [...contents.keys()].filter((name) => isPageFile(name) && !listed.has(name)),
    bytes: totalOf(checkpoint.files, 'bytes'),
    liveBytes: totalOf(checkpoint.files, 'liveBytes'),
  };
}
