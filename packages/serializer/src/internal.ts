// For Sojourn's own client and server. Nothing here is kept stable for other programs.

export { withVariant } from './built-ins.js';
export { manifestOf } from './captures/manifest.js';
export type { Packed } from './captures/pack.js';
export { type ErrorClasses, restoreErrorClasses } from './captures/thrown.js';
export type { Linker } from './captures/unpack.js';
export { CaptureDecoder, unpackCaptures } from './captures/unpack.js';
export { type ValueLimits, WIDEST_LIMITS } from './limits.js';
export { findZoneUse, type Locale, ownLocale, SERVER_LOCALE, zoneRefusal } from './locale.js';
export { decodeValue, encodeStored, encodeValue, packVisitor } from './send.js';
export { validateCode } from './source/code.js';
export { parseCode } from './source/parse.js';
export { print as printCode } from './source/print.js';
export { localVariables } from './source/scope.js';
export {
  childrenOf as syntaxChildrenOf,
  type FunctionTree,
  keyName,
  rewrite as rewriteSyntax,
} from './source/tree.js';
export { Encoder } from './values/encoder.js';
export { codesIn, holdsCode } from './values/envelope.js';
export type { Code } from './values/format.js';
export { EXTENDED_VERSION, Ext, Tag, versionOfCaptures } from './values/format.js';
export { WHY_IT_STAYS } from './values/refusal.js';
