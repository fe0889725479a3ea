import { hash } from 'node:crypto';

/** An entity tag that comes from the content, so it is the same on every replica and survives tools that reset times. */
export const contentTag = (bytes: Buffer): string => `"${hash('sha256', bytes, 'base64url').slice(0, 16)}"`;
