import { deserialize } from '@sojourn/serializer';
import { type Packed, packVisitor, WIDEST_LIMITS } from '@sojourn/serializer/internal';
import { escapeLine, escapeLines } from '../../base/escape.js';
import { analyze } from '../../code/analysis.js';
import { isCodeFile, parseCodeFile } from '../../code/code-file.js';
import { obstacleOf } from '../../interpreter/visitors.js';
import { CommandError } from '../failure.js';
import { withInput } from '../input/file.js';
import { Printer } from '../output/printer.js';
import { toText } from '../output/text.js';

const MAX_BYTES = 2 ** 28;
const INDENT = 10;

interface Path {
  readonly runsIn: 'interpreter' | 'sandbox';
  /** The first thing in the code that the interpreter lacks. */
  readonly because: string | null;
}

function pathOf({ codes, captures }: Packed): Path {
  const because = obstacleOf({ codes: codes.map((code) => analyze(code)), captures }) ?? null;
  return { runsIn: because === null ? 'interpreter' : 'sandbox', because };
}

function describePath({ runsIn, because }: Path): string {
  return because === null ? runsIn : `${runsIn}, because of ${escapeLine(because)}`;
}

function labelled(fields: Record<string, string>): string {
  return Object.entries(fields)
    .map(([label, text]) => label.padEnd(INDENT) + text.replaceAll('\n', '\n'.padEnd(INDENT + 1)))
    .join('\n');
}

export async function inspect(path: string, options: { json?: boolean }): Promise<void> {
  const bytes = await withInput(path, async (file) => {
    if (file.size > MAX_BYTES) throw new CommandError(`${file.name} is too large to be a closure.`);
    return file.read(0, file.size);
  });
  const printer = new Printer(options);
  if (isCodeFile(bytes)) {
    for (const code of parseCodeFile(bytes, path)) {
      const [{ id, source }, found] = [code, pathOf({ codes: [code], captures: null })];
      await printer.value(
        { codeId: id, source, ...found },
        () => `${labelled({ id, source: escapeLines(source), 'runs in': describePath(found) })}\n`,
      );
    }
    return;
  }
  const closure = deserialize(bytes);
  const { version, name, codeId, source, captures } = closure.descriptor;
  const found = pathOf(packVisitor(closure, undefined, WIDEST_LIMITS));
  await printer.value({ version, name, codeId, source, captures, ...found }, () =>
    labelled({
      name: escapeLine(name) || '(anonymous)',
      id: codeId,
      version: String(version),
      source: escapeLines(source),
      captures: toText(captures, 70),
      'runs in': describePath(found),
    }),
  );
}
