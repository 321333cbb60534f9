import { SojournError } from '../errors.js';
import { isShortName, looksMinified } from './minified.js';
import { unsupported } from './parse.js';
import { NO_ASYNC } from './rules.js';

/** Names that tools give the object through which a module's imports or exports are read. */
const MODULE_OBJECT =
  /^(exports|import_[\w$]+|[\w$]+_\d+|_[a-z][\w$]*|__vi(te_ssr)?_import_\d+__|[\w$]+__WEBPACK_IMPORTED_MODULE_\d+__)$/i;

export function isModuleObject(name: string): boolean {
  return MODULE_OBJECT.test(name) && !/^_this\d*$/.test(name);
}

const ASYNC_HELPER = /^(async|awaiter|asynctogenerator|asyncgenerator|wrapasyncgenerator)$/;

/** The helpers of esbuild, tsc, swc and Babel, without case and underscores, by what they lower. */
const HELPERS: [names: RegExp, lowers: string, target: string][] = [
  [/^(objrest|rest|restkey|objectwithoutproperties(loose)?|excluded)$/, 'object rest', 'ES2018'],
  [/^(spread(values|props)|assign|extends|objectspread(props)?)$/, 'spread or classes', 'ES2018'],
  [/^pow$/, 'the ** operator', 'ES2016'],
  [/^(publicfield|defineproperty|setfunctionname)$/, 'class fields or computed keys', 'ES2022'],
  [/^(private|class(static)?private|assertclassbrand|checkprivate)/, '#private members', 'ES2022'],
  [/^wrapregexp$/, 'a regular expression', 'ES2018'],
  [
    /^(template|templateobject|maketemplateobject|taggedtemplate.*)$/,
    'a tagged template',
    'ES2018',
  ],
  [
    /^(typeof|instanceof|read|values|spread(arrays?)?|toconsumablearray|slicedtoarray|toarray|createforof.*|classcallcheck|createclass|inherits(loose)?|callsuper|createsuper|construct|(ts)?generator|tsvalues|regenerator.*|topropertykey|newarrowcheck|objectdestructuringempty)$/,
    'ES2015 syntax',
    'ES2015',
  ],
];
const NEVER_NATIVE = /^((ts|es)?decorate.*|applydecs.*|runinitializers|using.*|.*disposable.*)$/;

const NO_SANDBOX_GLOBALS = new Set(
  `Promise Function globalThis WeakRef FinalizationRegistry SharedArrayBuffer Atomics Temporal
  Iterator Float16Array WebAssembly process require module global window self document fetch
  Buffer URL URLSearchParams TextEncoder TextDecoder performance atob btoa setTimeout
  setInterval setImmediate queueMicrotask`.split(/\s+/),
);

function undeclared(message: string): SojournError {
  return new SojournError('UNDECLARED_CAPTURE', message);
}

function helperError(name: string): SojournError | undefined {
  if (!name.startsWith('_') && name !== 'regeneratorRuntime') return undefined;
  if (name.startsWith('__rawTemplate_')) {
    return undeclared(
      `The function uses \`${name}\`, a helper that Bun added for a tagged template with ` +
        'characters outside ASCII. Use a template with no tag, or work out the text first and ' +
        'declare that.',
    );
  }
  const bare = name.replace(/_|\$?\d+$/g, '').toLowerCase();
  if (ASYNC_HELPER.test(bare)) {
    return unsupported(`${NO_ASYNC} (A build tool added \`${name}\` for a target before ES2017.)`);
  }
  const added = `The function uses \`${name}\`, a helper that a build tool added`;
  if (NEVER_NATIVE.test(bare)) {
    return undeclared(
      `${added} for decorators or \`using\`. No target avoids it: do without them.`,
    );
  }
  const [, lowers, target] = HELPERS.find(([names]) => names.test(bare)) ?? [];
  if (target === undefined) return undefined;
  return undeclared(
    `${added} in place of ${lowers}. Set the tool's target to ${target} or later ` +
      `(for Babel, targets: { node: '20' }).`,
  );
}

/** The error for the first of `paths` that is a build tool's helper, if any is. */
export function loweringError(paths: string[][]): SojournError | undefined {
  for (const [root, field] of paths as [string, string?][]) {
    const error =
      helperError(root) ?? (/tslib|helpers/i.test(root) ? helperError(field ?? '') : undefined);
    if (error !== undefined) return error;
  }
  return undefined;
}

/** Hermes compiles ahead of time, and shows this in the place of a function's body. */
const BYTECODE = /^[^{]*\{\s*\[bytecode\]\s*\}\s*$/;

export function checkHasSource(text: string): void {
  if (!BYTECODE.test(text)) return;
  throw unsupported(
    'Hermes, the engine of React Native, compiled the function to bytecode and kept no source. ' +
      "Begin its body, and that of the thunk that declares its captures, with 'show source';",
  );
}

export const AS_LIBRARY =
  'If it comes from a package or a shared module, make that a library: registerLibrary(name, ' +
  'module) here, and --library on the server.';

const WRAP_IT =
  'wrap it in closure() there, with its own captures: export const f = closure(fn, () => ({ ... }))';

function howToDeclare(names: string): string {
  return `closure(fn, () => ({ ${names} })) or map.with(() => ({ ${names} })), which for a view or a transaction of several maps is db.with`;
}

export function outerThis(field: string | undefined): SojournError {
  const name = field?.replace('#', '') ?? 'self';
  const path = field === undefined ? 'this' : `this.${field}`;
  return undeclared(
    'The function uses the `this` of the code around it, which does not travel. Copy what it ' +
      `needs first, as in const ${name} = ${path}, and declare that: ${howToDeclare(name)}.`,
  );
}

export function assignment(name: string): SojournError {
  return unsupported(
    `The function assigns to \`${name}\`, a variable from outside it. It would change only its ` +
      "own copy, and the caller's would stay as it is. Return the new value, or use a local variable.",
  );
}

export function ambiguous(name: string, cause: string): SojournError {
  return undeclared(
    `Which capture \`${name}\` stands for is not certain, because ${cause}. Declare the captures ` +
      `with a thunk, which works in every build: ${howToDeclare('...')}.`,
  );
}

export function otherVariable(spelling: string, key: string): SojournError {
  return undeclared(
    `The function's \`${spelling}\` does not hold the value that is declared as \`${key}\`, so ` +
      'the server would give another result. If the function was written in another scope or ' +
      `module, ${WRAP_IT}. If not, declare the variable itself: ${howToDeclare(key)}.`,
  );
}

export function importedHelper(spelling: string, key: string): SojournError {
  return undeclared(
    `The function is imported, so its \`${spelling}\` is a variable of its own module. A minifier ` +
      `gave the capture \`${key}\` the same name. In that module, ${WRAP_IT}.`,
  );
}

export function sharedSpelling(spelling: string, keys: readonly string[]): SojournError {
  return undeclared(
    `The function's \`${spelling}\` could be ${keys.map((key) => `\`${key}\``).join(' or ')}: ` +
      'variables of that name are declared in more than one with(). Declare all that the ' +
      'function uses in one, beside the function.',
  );
}

export function ownBuiltIn(name: string): SojournError {
  return undeclared(
    `The function's \`${name}\` is a variable of your program, and the server would use the ` +
      `built-in of that name. Declare it: ${howToDeclare(name)}.`,
  );
}

export function takenForHelper(name: string): SojournError {
  return undeclared(
    `The function calls \`${name}\` from outside, which is not declared, and which a minifier ` +
      `may have renamed. Add it to the captures: ${howToDeclare('...')}.`,
  );
}

/** Why a thunk's key does not stand for the variable of the same name. */
function unmatchedKey(key: string, path: string | undefined): string {
  const value = path === undefined ? 'is not a variable' : `is \`${path}\``;
  return (
    `The thunk has the key \`${key}\`, but its value there ${value}, and a thunk declares only ` +
    `the variables that it names. Put the value in the variable \`${key}\`, and list that alone.`
  );
}

/** `paths` are the uses that nothing matched, each a variable and the fields read from it. */
export function missingCaptures(
  paths: string[][],
  text: string,
  keys: string[],
  pathByKey: ReadonlyMap<string, string | undefined> | undefined,
  isHelper: boolean,
): SojournError {
  for (const [root, field] of paths as [string, string?][]) {
    if (/^(this|_this\d*)$/.test(root)) return outerThis(field);
    const error = loweringError([[root, field ?? '']]);
    if (error !== undefined) return error;
    if ([root, field].includes('randomUUID'))
      return undeclared(
        'Visitors cannot import `randomUUID`. Call the global `crypto.randomUUID()`.',
      );
    if (root === 'crypto') {
      return undeclared(
        'Of `crypto`, visitors have only `crypto.randomUUID()`, spelt just so. Work out the value ' +
          `first and declare that, or if \`crypto\` is a variable of yours, declare it: ${howToDeclare(root)}.`,
      );
    }
    if (NO_SANDBOX_GLOBALS.has(root)) {
      return undeclared(
        `The function uses \`${root}\`, which visitors do not have: they get the standard ` +
          'built-ins, and no I/O, timers or promises. Work out the value first and declare that, ' +
          `or if \`${root}\` is a variable of yours, declare it: ${howToDeclare(root)}.`,
      );
    }
  }
  const isImport = ([root, field]: string[]): boolean => !!field && isModuleObject(root as string);
  const shown = [...new Set(paths.map((path) => path.slice(0, isImport(path) ? 2 : 1).join('.')))];
  const names = shown.map((path) => path.replace(/.*\./, '').replace(/^default$/, 'theImport'));
  const renamed = looksMinified(text) && shown.some(isShortName);
  // A tool tells a shadowing `min` from the outer one by calling it `min2`, `_min` or `min$1`.
  const original = (name: string): string => name.replace(/^_|[$_]?\d+$/g, '');
  const unshadowed = names.map((name) => (keys.includes(original(name)) ? original(name) : name));

  const listed = renamed ? undefined : unshadowed.find((name) => pathByKey?.has(name));

  const sentences = [
    `The function uses ${shown.map((path) => `\`${path}\``).join(', ')} from outside, which ` +
      `${shown.length > 1 ? 'are' : 'is'} not declared.`,
  ];
  if (isHelper) sentences.push(AS_LIBRARY, `If it is from another module of yours, ${WRAP_IT}.`);
  if (listed !== undefined) {
    sentences.push(unmatchedKey(listed, pathByKey?.get(listed)));
  } else if (renamed && pathByKey !== undefined) {
    sentences.push(
      'A minifier renamed it, and it is none of the variables that the thunk lists. Find it in ' +
        `your source, and add it: ${howToDeclare([...keys, 'theMissingOne'].join(', '))}.`,
    );
  } else {
    const all = new Set(renamed && keys.length > 0 ? keys : [...keys, ...unshadowed]);
    const lead = isHelper
      ? 'If it is from this file, declare its captures beside it'
      : 'Declare what it captures';
    sentences.push(`${lead}: ${howToDeclare([...all].join(', '))}.`);
    const isRenamed = paths.some(isImport) || unshadowed.some((name, at) => name !== names[at]);
    if (pathByKey === undefined && (renamed || isRenamed)) {
      sentences.push('A build tool may have renamed it, which only this thunk form survives.');
    }
  }
  if (renamed || shown.some((path) => /^_/.test(path))) {
    sentences.push('If it is a helper that a build tool added, set the target to ES2022 or later.');
  }
  return undeclared(sentences.join(' '));
}
