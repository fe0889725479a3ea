import type { Headers } from 'ozoned';
import { whyReserved } from 'ozoned/toolkit';

/** Limits the headers and cookies of a user's program to their prefix, as for the rules in their file. */
export function confine(given: Headers, prefix: string): Headers {
  const headers = Object.fromEntries(Object.entries(given).filter(([name]) => !whyReserved(name)));
  const cookies = [given['set-cookie'] ?? []].flat().map((cookie) => {
    const [pair, ...attributes] = cookie.split(';');
    const kept = attributes.filter((attribute) => !/^\s*domain\s*(=|$)/i.test(attribute));
    const scoped = kept.map((attribute) => {
      const path = /^\s*path\s*=(.*)/is.exec(attribute)?.[1]?.trim();
      return path === undefined || `${path}/`.startsWith(prefix) ? attribute : ` Path=${prefix}`;
    });
    return [pair, ...scoped].join(';');
  });
  return cookies.length > 0 ? { ...headers, 'set-cookie': cookies } : headers;
}
