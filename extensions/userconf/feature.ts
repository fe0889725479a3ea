import type { Answer, Request, Settings, Step, UserScope } from 'ozoned';

/** The account that a site belongs to. */
export interface Owner {
  readonly name: string;
  readonly user: UserScope;
  uid(): Promise<number | undefined>;
}

/** What a feature adds to one user's site. */
export interface Additions {
  /** Steps that run after the user's rules, before their folder is served. */
  readonly last?: readonly Step[];
  /** Applied before the user's rules. */
  readonly settings?: (settings: Settings) => Settings;
}

/** A part of `<userdirs>` that the administrator turns on, such as scripts or logs. */
export interface Feature {
  /** Called once for a site, before its file is compiled with this very `owner.user` as `context.user`. */
  prepare?(owner: Owner): Additions | undefined;
  /** Answers for a path that is the feature's own, before any site is chosen. */
  intercept?(request: Request): Answer | undefined;
  /** For every request that reaches `<userdirs>`. Only one feature may use each point. */
  readonly hooks?: NonNullable<Step['hooks']>;
  /** Is given each request that enters a site, even a closed one, and returns the request that the site sees. */
  enter?(request: Request, owner: Owner): Request;
}
