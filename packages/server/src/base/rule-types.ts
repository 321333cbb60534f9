import type { MapReader } from '@sojourn/client';

/** The claims of a signed-in user's token. A rule also finds the user's facts there, as `facts`. */
export type User<Claims = Record<string, unknown>> = Readonly<Claims> & {
  readonly sub: string;
  /** In seconds since 1970. */
  readonly exp: number;
};

/** What a call would do to one entry. */
export interface EntryChange<Value = Record<string, unknown>> {
  readonly key: string;
  /** The stored value, even if the user may not read it. Undefined for a new entry. */
  readonly before: Value | undefined;
  /** Undefined for a deletion. */
  readonly after: Value | undefined;
  /** When `after` would expire, in milliseconds since 1970. */
  readonly expiresAt: number | undefined;
  /** Refuses the write, whatever the rule then returns, and tells the user why. Nothing else that a rule says reaches the user. */
  readonly refuse: (reason: string) => false;
}

/** Each is a function with no outside variables, or a closure. It allows only by returning `true`. */
export interface MapRules<Value = Record<string, unknown>, Claims = Record<string, unknown>> {
  read?: ((value: Value, key: string, user: User<Claims>, map: string) => boolean) | undefined;
  write?: ((change: EntryChange<Value>, user: User<Claims>, map: string) => boolean) | undefined;
}

/** `Maps` gives the type of the values for each map's name, or for a pattern with `*`. */
export type Rules<
  Maps = Record<string, Record<string, unknown>>,
  Claims = Record<string, unknown>,
> = { readonly [Name in keyof Maps]: MapRules<Maps[Name], Claims> };

/** What rules know about each signed-in user beside the token. `Maps` is as for `Rules`. */
export interface Facts<
  Maps = Record<string, Record<string, unknown>>,
  Result = unknown,
  Claims = Record<string, unknown>,
> {
  maps: readonly (keyof Maps & string)[];
  /** A view of those maps, which no rule binds. Rules get its result as `user.facts`. */
  of(maps: { readonly [Name in keyof Maps]: MapReader<Maps[Name]> }, user: User<Claims>): Result;
}

/** Lets facts with their own types in. */
export interface TypedFacts {
  maps: readonly string[];
  of: CallableFunction;
}

/** Lets rules with their own types in, and leaves those with none the types of `MapRules`. */
export interface TypedMapRules {
  read?: CallableFunction | undefined;
  write?: CallableFunction | undefined;
}
