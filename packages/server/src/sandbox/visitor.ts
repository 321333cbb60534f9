import type { WireVisitor } from '@sojourn/serializer/protocol';

/** Code that has passed validation. */
export interface SandboxCode {
  readonly id: string;
  readonly source: string;
  readonly names: readonly string[];
  /** Names it to sandbox processes. Never used twice. */
  readonly serial: number;
  /** It has no loop and no call. */
  readonly straight: boolean;
}

export interface Visitor<Code extends SandboxCode = SandboxCode> {
  /** Its own code, then the code that its captures hold. */
  readonly codes: readonly Code[];
  /** As a job holds it, with serials for handles. */
  readonly wire: WireVisitor;
}

export function toWire(visitor: Visitor): WireVisitor {
  return visitor.wire;
}

/** Captures that hold code could bring a loop in, as a getter or a `valueOf`. */
export function isBounded({ codes }: Visitor): boolean {
  return codes.length === 1 && codes[0]?.straight === true;
}

/** On a frozen row these would hide that a write failed, or show that the row is frozen. */
const SEES_FREEZING = /\b(try|Reflect|isFrozen|isSealed|isExtensible|getOwnPropertyDescriptors?)\b/;

export function needsCopies(visitors: readonly Visitor[]): boolean {
  return visitors.some(({ codes }) => codes.some(({ source }) => SEES_FREEZING.test(source)));
}
