import { createHash } from 'node:crypto';

/** The right body for a name. No two names share one, so a response that reaches the wrong client is noticed. */
export const content = (name, bytes = 2000) => Buffer.alloc(bytes, `${name} ${digest(name)}\n`);

export const digest = (data) => createHash('sha256').update(data).digest('hex');
