/** The claims of a signed-in user's token, with the user's facts if the server keeps them. */
export interface TriggerUser {
  readonly sub: string;
  readonly facts?: unknown;
  readonly [claim: string]: unknown;
}

/** One entry's change, as a trigger sees it. */
export type TriggerChange<Value> = {
  readonly key: string;
  /** The signed-in user whose call it is. Undefined for the back end's calls, and for an expiry. */
  readonly user: TriggerUser | undefined;
} & (
  | {
      readonly cause: 'write';
      /** Undefined for a new entry. */
      readonly before: Value | undefined;
      /** Undefined for a deletion. */
      readonly after: Value | undefined;
    }
  | { readonly cause: 'expiry'; readonly before: Value; readonly after: undefined }
);

export interface TriggerInfo {
  readonly name: string;
  /** Of its function. */
  readonly source: string;
  /** The names of the maps that it gets. */
  readonly maps: readonly string[];
}
