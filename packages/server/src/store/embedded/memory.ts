import type { File, Medium } from './medium.js';

/** It is only appended to. It keeps the very chunks that it is given, so a cached page is no copy. */
class MemoryFile implements File {
  length = 0;
  readonly #chunks = new Map<number, Uint8Array>();

  async read(offset: number, length: number): Promise<Buffer> {
    return this.readSync(offset, length);
  }

  /** The store reads only whole chunks. */
  readSync(offset: number, length: number): Buffer {
    const parts: Uint8Array[] = [];
    for (let at = offset, chunk = this.#chunks.get(at); chunk && at < offset + length; ) {
      parts.push(chunk);
      at += chunk.length;
      chunk = this.#chunks.get(at);
    }
    return parts.length === 1 && Buffer.isBuffer(parts[0]) ? parts[0] : Buffer.concat(parts);
  }

  async size(): Promise<number> {
    return this.length;
  }

  async write(chunks: readonly Uint8Array[]): Promise<void> {
    for (const chunk of chunks) {
      this.#chunks.set(this.length, chunk);
      this.length += chunk.length;
    }
  }

  async sync(): Promise<void> {}
  async close(): Promise<void> {}
}

export function memoryMedium(capacity: number): Medium {
  const files = new Map<string, MemoryFile>();
  return {
    name: 'The memory store',
    remedy: 'Restart the server.',
    moreRoom: 'raise the limit memoryBytes, of which it may take half',
    files: {
      list: async () => [...files.keys()],
      async create(name) {
        const file = new MemoryFile();
        files.set(name, file);
        return file;
      },
      open: async (name) => files.get(name),
      async rename(from, to) {
        files.set(to, files.get(from) as MemoryFile);
        files.delete(from);
      },
      remove: async (name) => void files.delete(name),
      async syncNames() {},
      freeBytes: async () =>
        [...files.values()].reduce((free, { length }) => free - length, capacity),
    },
    logFiles: undefined,
    async close() {},
  };
}
