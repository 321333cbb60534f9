// For Sojourn's own client and server. Nothing here is kept stable for other programs.
export type { Packed } from './captures/pack.js';
export type { ValueLimits } from './limits.js';
export { decodeValue, encodeValue, packVisitor } from './send.js';
export { validateCode } from './source/code.js';
export { codesIn, holdsCode } from './values/envelope.js';
export type { Code } from './values/format.js';
