import { suggest } from './suggest.js';

/** Checks that what an extension gives is an object, and if `members` are named, that it has no others. */
export function checkObject(value: unknown, what: string, members?: readonly string[]): Record<string, unknown> {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) throw new Error(`${what} must be an object`);
  const unknown = members && Object.keys(value).find((key) => !members.includes(key));
  if (members && unknown) throw new Error(`${what} has the unknown member "${unknown}". ${suggest(unknown, members)}`);
  return value as Record<string, unknown>;
}

export function checkFunction(value: unknown, what: string): void {
  if (typeof value !== 'function') throw new Error(`${what} must be a function`);
}
