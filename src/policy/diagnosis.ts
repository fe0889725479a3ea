/**
 * For `context.shared`: whether a user's site is being examined by `ozoned doctor`, which cannot read the server's
 * configuration. A tag that depends on it should then warn of what it needs, and not fail.
 *
 * @example
 * if (context.shared(diagnosis).active) context.warn('this needs a mail server');
 */
export const diagnosis = (): { active: boolean } => ({ active: false });
