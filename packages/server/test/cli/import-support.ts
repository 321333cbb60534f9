import { openKeyed, planImport } from '../../src/cli/import/plan.js';
import { withInput } from '../../src/cli/input/file.js';
import { file } from './support.js';

export const BY_ROW = { key: undefined, keyByRow: true };

/** What `sojourn import --key id --no-infer-types` would store and say, without a process or a server. */
export function read(content: string | Uint8Array, given = {}) {
  const options = {
    key: ['id'],
    onMissing: 'fail' as const,
    onRepeat: 'fail' as const,
    inferTypes: false,
    ...given,
  };
  return withInput(file('records', content), async (input) => {
    const notes: string[] = [];
    const tell = (note: string) => notes.push(note);
    const plan = await planImport(input, await openKeyed(input, options, tell), options, tell);
    const entries = [];
    for await (const batch of plan.batches()) entries.push(...batch);
    return {
      keys: entries.map((entry) => entry.key),
      fields: entries.map((entry) => entry.value),
      lines: entries.map((entry) => entry.line),
      notes,
    };
  });
}
