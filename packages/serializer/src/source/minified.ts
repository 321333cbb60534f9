// A bundler does to this function what it does to the program around it, and its text shows what.
function probe(unminifiedName: unknown): unknown {
  const keptName = (): unknown => unminifiedName;
  return [keptName, keptName];
}

const probeText = Function.prototype.toString.call(probe);

/** Whether this library's own variables were renamed, as happens in a minified bundle. */
export const IN_MINIFIED_BUNDLE = !probeText.includes('unminifiedName');

export const BUNDLE_KEEPS_NAMES = /["'`]keptName["'`]/.test(probeText);

const OWN_CODE_FRAME = /^(?!.*(node_modules|node:|eval|<anonymous>:)).*:(\d+):(\d+)\)?$/;

/**
 * Whether the program is minified, though this library may not be. The stack shows it: nobody
 * writes a call on a file's first line, before any import, or hundreds of columns in.
 */
export function isProgramMinified(): boolean {
  if (IN_MINIFIED_BUNDLE) return true;
  // tsx puts each file on one line without renaming anything, and turns source maps on.
  if (globalThis.process?.sourceMapsEnabled) return false;
  const { stackTraceLimit } = Error;
  // Not an assignment, which would throw where the built-ins are frozen.
  Reflect.set(Error, 'stackTraceLimit', 30);
  const frames = String(new Error().stack).split('\n');
  Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  return frames.some((frame) => {
    const [, , line, column] = OWN_CODE_FRAME.exec(frame) ?? [];
    return line === '1' || Number(column) > 300;
  });
}

/** Whether a minifier could have made up `name`. Two characters give it some 3,500 names. */
export function isShortName(name: string): boolean {
  return name.length <= 2;
}

/** Whether `text` lacks the spaces that people and formatters write. */
export function looksMinified(text: string): boolean {
  const code = text.replace(/"(\\.|[^"\\])*"|'(\\.|[^'\\])*'|`(\\.|[^`\\])*`/gs, '""');
  return !/\s=>|=>\s|\)\s\{|,\s/.test(code);
}
