export { decodeFrame, encodeFrame, FrameReader, FrameWriter } from './frames.js';
export { checkKey, compareKeys } from './keys.js';
export type {
  ClientMessage,
  Control,
  Hello,
  LogLevel,
  LogLine,
  MapCall,
  MapsArgument,
  Payload,
  QueryRequest,
  Request,
  ServerMessage,
  SharedLimits,
  Stage,
  Terminal,
  Trial,
  WireChange,
  WireEntry,
  WireError,
  WireIndexRange,
  WireRange,
  WireVisitor,
} from './messages.js';
export {
  CREDIT_WINDOW,
  Down,
  isOpenEnded,
  isWrite,
  PROTOCOL_VERSION,
  STORE_FULL,
  Up,
} from './messages.js';
export { applyPatch, joinBytes, type PatchPiece } from './patch.js';
export { checkClientMessage, checkServerMessage } from './shapes.js';
export { convertStage, convertTerminal } from './visitors.js';
