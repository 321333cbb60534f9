// A bundler does to this function what it does to the program around it, and its text shows what.
function probe(unminifiedName: unknown): unknown {
  const keptName = (): unknown => unminifiedName;
  return [keptName, keptName];
}

const probeText = Function.prototype.toString.call(probe);

/** Whether this library's own variables were renamed, as happens in a minified bundle. */
export const IN_MINIFIED_BUNDLE = !probeText.includes('unminifiedName');

export const BUNDLE_KEEPS_NAMES = /["'`]keptName["'`]/.test(probeText);

/** Whether a minifier could have made up `name`. Two characters give it some 3,500 names. */
export function isShortName(name: string): boolean {
  return name.length <= 2;
}

/** Whether `text` lacks the spaces that people and formatters write. */
export function looksMinified(text: string): boolean {
  const code = text.replace(/"(\\.|[^"\\])*"|'(\\.|[^'\\])*'|`(\\.|[^`\\])*`/gs, '""');
  return !/\s=>|=>\s|\)\s\{|,\s/.test(code);
}
