/** How the code that resolves a request has its other paths checked. It is no part of the public API. */

import type { Request } from '../api/request.js';
import type { Settings } from '../api/settings.js';
import type { Ending } from '../base/paths/reading.js';
import type { Awaitable } from '../base/timing/awaitable.js';

/** Rules that keep files from being served. */
export interface Exclusions extends Pick<Settings, 'hidden' | 'forbidden'> {
  /** The cause to give for a forbidden file, if it is not a `<forbidfile>`. */
  readonly why?: string;
}

/** An existing file that a request is about to get, or a folder, with its final slash, that it is about to list. */
export interface FileAccess extends Ending {
  readonly path: string;
  /** A file's path with its links resolved. */
  readonly realPath?: string;
  /** Whether the configuration names this very file, as it does a front controller. */
  readonly named?: boolean;
}

/**
 * Both methods refuse while a rule is due that the request has not passed. If the step then makes no response, the chain
 * runs that rule, and asks the step again.
 */
export interface AccessCheck {
  exclusionsFor(request: Request, access: FileAccess): Awaitable<readonly Exclusions[]>;
  /** Whether an upstream may get the path, each time that it was tested, as `spell` writes it. */
  admitsForwarding(spell: (rawPath: string) => string): boolean;
}

/** It is absent if the request has met no host or user's file that has access rules. */
export interface Checked {
  access: AccessCheck | undefined;
}

export const accessOf = (request: Request): AccessCheck | undefined => (request as Request & Checked).access;
