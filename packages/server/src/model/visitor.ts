import { type Locale, manifestOf } from '@sojourn/serializer/internal';

/** What the code of an updater tells. */
export interface UpdaterTraits {
  /** Its result may be only what a change left behind, so it must not replace the value. */
  readonly returnsItsChange: boolean;
  /** So its other results are judged the same on a run that happens to change nothing. */
  readonly changesItsArgument: boolean;
  /** It passes on the rest of a pattern, so a result with fewer fields is no accident. */
  readonly dropsFields: boolean;
}

/** What a call needs to know of its function's code, wherever the function runs. */
export interface CodeTraits {
  readonly asUpdater: UpdaterTraits;
  /** It passes a variable to `set`, so it may change an object and then decide not to store it. */
  readonly setsVariable: boolean;
}

export interface CodeText {
  readonly source: string;
  readonly names: readonly string[];
  /** What the client says that it is. */
  readonly id?: string;
}

/** Code that has passed validation. */
export interface SandboxCode extends CodeText, CodeTraits {
  readonly id: string;
  readonly mayChangeObjects: boolean;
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

/** A visitor as the guest finds it in a job. */
export interface VisitorRef {
  readonly captures: Uint8Array | null;
  /** Of its own code, then of the code that its captures hold. */
  readonly serials: readonly number[];
  /** Null for the server's own. */
  readonly locale: Locale | null;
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

/** A helper or a library may change whatever it is given. */
export function mayChangeArguments(visitor: Visitor): boolean {
  return visitor.code.mayChangeObjects || visitor.codes.length > 1 || needsCopies([visitor]);
}
