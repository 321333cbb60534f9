import { type Locale, manifestOf } from '@sojourn/serializer/internal';

/** Code that has passed validation. */
export interface SandboxCode {
  readonly id: string;
  readonly source: string;
  readonly names: readonly string[];
  /** Names it to sandbox processes. Never used twice. */
  readonly serial: number;
}

/** A client's function with its captures. */
export class Visitor<Code extends SandboxCode = SandboxCode> {
  /** Its own code, then the code that its captures hold. */
  readonly codes: readonly Code[];
  readonly captures: Uint8Array | null;
  /** Its client's. Null if that is the server's, and for a function that the server keeps. */
  readonly locale: Locale | null;

  constructor(codes: readonly Code[], captures: Uint8Array | null, locale: Locale | null = null) {
    this.locale = locale;
    this.codes = codes;
    this.captures = captures;
  }

  get code(): Code {
    return this.codes[0] as Code;
  }
}

/** On a frozen row these would hide that a write failed, or show that the row is frozen. So may a library. */
const SEES_FREEZING = /\b(try|Reflect|isFrozen|isSealed|isExtensible|getOwnPropertyDescriptors?)\b/;

export function needsCopies(visitors: readonly Visitor[]): boolean {
  return visitors.some(
    ({ codes, captures }) =>
      codes.some(({ source }) => SEES_FREEZING.test(source)) ||
      manifestOf(captures).exports.length > 0,
  );
}
