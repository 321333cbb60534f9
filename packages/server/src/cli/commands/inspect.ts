import { deserialize } from '@sojourn/serializer';
import { escapeLine, escapeLines } from '../../escape.js';
import { CommandError } from '../failure.js';
import { withInput } from '../input/file.js';
import { Printer } from '../output/printer.js';
import { toText } from '../output/text.js';

const MAX_BYTES = 2 ** 28;
const INDENT = 10;

export async function inspect(path: string, options: { json?: boolean }): Promise<void> {
  const bytes = await withInput(path, async (file) => {
    if (file.size > MAX_BYTES) throw new CommandError(`${file.name} is too large to be a closure.`);
    return file.read(0, file.size);
  });
  const { version, name, codeId, source, captures } = deserialize(bytes).descriptor;
  await new Printer(options).value({ version, name, codeId, source, captures }, () =>
    Object.entries({
      name: escapeLine(name) || '(anonymous)',
      id: codeId,
      version: String(version),
      source: escapeLines(source),
      captures: toText(captures, 70),
    })
      .map(([label, text]) => label.padEnd(INDENT) + text.replaceAll('\n', '\n'.padEnd(INDENT + 1)))
      .join('\n'),
  );
}
