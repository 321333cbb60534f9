import { MemoryLevel } from 'memory-level';
import { ENCODINGS, type Level, type Medium } from './level.js';

export function memoryMedium(): Medium {
  const level = new MemoryLevel<string, Uint8Array>({ ...ENCODINGS, storeEncoding: 'view' });
  // The tree keeps the very array that it is given, which may be a view of a whole frame.
  level.hooks.prewrite.add((operation: { value?: Uint8Array }) => {
    operation.value &&= new Uint8Array(operation.value);
  });
  return {
    name: 'The memory store',
    async open(): Promise<Level> {
      await level.open();
      return level as Level;
    },
    release(): void {},
  };
}
