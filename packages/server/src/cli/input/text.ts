import { CommandError, LineError } from '../failure.js';
import type { InputFile } from './file.js';
import { looksBinary, refuseKnownBinary } from './signatures.js';

const BYTE_ORDER_MARKS = { efbbbf: 'utf-8', fffe: 'utf-16le', feff: 'utf-16be' };

/** `wayOut` is for a file that is in another encoding. */
export interface Decoding {
  readonly encoding?: string | undefined;
  readonly wayOut: string;
}

export function countLineBreaks(text: string): number {
  let count = 0;
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) count++;
  return count;
}

async function* decode(file: InputFile, encoding: string, fatal: boolean): AsyncGenerator<string> {
  const decoder = new TextDecoder(encoding, { fatal });
  let rest = '';
  for await (const chunk of file.chunks()) {
    // Without `stream`, some releases of Node read Windows-1252 as Latin-1, and lose the euro sign.
    const text = rest + decoder.decode(chunk, { stream: true });
    // Held back: the start of what may be one line break, or the end mark of DOS.
    let end = text.length;
    while (text[end - 1] === '\r' || text[end - 1] === '\x1a') end--;
    rest = text.slice(end);
    yield text.slice(0, end).replace(/\r{0,2}\n|\r/g, '\n');
  }
  yield decoder.decode() + (rest.includes('\r') ? '\n' : '');
}

/** The decoder does not say where it failed, but a lenient one marks the place. */
async function firstUndecodableLine(file: InputFile, encoding: string): Promise<number> {
  let line = 1;
  for await (const text of decode(file, encoding, false)) {
    const [before = '', after] = text.split('\ufffd', 2);
    line += countLineBreaks(before);
    if (after !== undefined) break;
  }
  return line;
}

/**
 * The file's text in pieces, with no byte-order mark and with `\n` for every line break. Such a mark
 * names the encoding. Without one it is as asked, or else UTF-8.
 */
export async function* textChunks(file: InputFile, asked: Decoding): AsyncGenerator<string> {
  const start = await file.read(0, 512);
  refuseKnownBinary(file.name, start);
  const hex = start.toString('hex', 0, 3);
  const marked = Object.entries(BYTE_ORDER_MARKS).find(([mark]) => hex.startsWith(mark))?.[1];
  const encoding = marked ?? asked.encoding ?? 'utf-8';
  // The zero bytes of UTF-16 are valid UTF-8 too.
  if (!marked && !asked.encoding && looksBinary(start))
    throw new CommandError(
      `${file.name} is binary, or in an encoding such as UTF-16. ${asked.wayOut}`,
    );
  try {
    yield* decode(file, encoding, true);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ERR_ENCODING_INVALID_ENCODED_DATA') throw error;
    const line = await firstUndecodableLine(file, encoding);
    const advice = marked ? 'The file is damaged, or mixes two encodings.' : asked.wayOut;
    throw new LineError(line, `the text is not valid ${encoding.toUpperCase()}. ${advice}`);
  }
}

export async function readText(file: InputFile): Promise<string> {
  let text = '';
  for await (const chunk of textChunks(file, { wayOut: 'Save it as UTF-8.' })) text += chunk;
  return text;
}
