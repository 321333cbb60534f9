// Bundled into the sandbox, where there is nothing of Node or of the web, and no parser.
export { BUILT_INS, CRYPTO } from './built-ins.js';
export type { Compiled, Runtime, RuntimeOptions } from './captures/run.js';
export { createRuntime } from './captures/run.js';
export { SojournError } from './errors.js';
export type { ValueLimits } from './limits.js';
export { type Locale, SERVER_LOCALE } from './locale.js';
export { holdsCode } from './values/envelope.js';
export type { LibraryReference } from './values/format.js';
export { hiddenStateOf } from './values/kinds.js';
export { toUtf8 } from './values/text.js';
