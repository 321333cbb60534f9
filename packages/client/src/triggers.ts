/** The claims of a signed-in user's token, with the user's `facts` if the server keeps them. */
export type TriggerUser<Claims = Record<string, unknown>> = Readonly<Claims> & {
  readonly sub: string;
};

/** One entry's change, as a trigger sees it. To give the claims a type, annotate the trigger's first parameter with this. */
export type TriggerChange<Value, Claims = Record<string, unknown>> = {
  readonly key: string;
  /** The signed-in user whose call it is. Undefined for the back end's calls, and for an expiry. */
  readonly user: TriggerUser<Claims> | undefined;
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
