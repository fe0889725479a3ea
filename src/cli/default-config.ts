import { lstatSync } from 'node:fs';
import { ConfigError } from '../base/diagnostics/problem.js';

const LOCAL = 'ozoned.conf';
const SYSTEM = '/etc/ozoned/ozoned.conf';

/** The configuration to use when there is no `-c`, if there is one. */
export function defaultConfig(): string | undefined {
  if (!exists(LOCAL)) return exists(SYSTEM) ? SYSTEM : undefined;
  // A configuration can load code. One that somebody else left in the working directory must be asked for by name.
  const trusted = [0, process.geteuid?.(), Number(process.env.SUDO_UID)];
  if (trusted.includes(lstatSync(LOCAL).uid)) return LOCAL;
  const hint = `If you trust it, name it: -c ${LOCAL}`;
  throw new ConfigError({ message: `./${LOCAL} belongs to another user, so it is not used by default`, hint });
}

export function configOrDefault(given: string | undefined): string {
  const file = given ?? defaultConfig();
  if (file !== undefined) return file;
  const hint = 'Name one with -c FILE, or write one with: ozoned init';
  throw new ConfigError({ message: `there is no configuration in ./${LOCAL} or ${SYSTEM}`, hint });
}

/** A dangling link counts, so that the error names it. So does a file in a closed folder. */
function exists(path: string): boolean {
  try {
    return lstatSync(path, { throwIfNoEntry: false }) !== undefined;
  } catch {
    return path === SYSTEM;
  }
}
