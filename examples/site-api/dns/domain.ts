import { isIP } from 'node:net';
import { domainToASCII } from 'node:url';
import { HttpError, type Request } from 'ozoned';
import { parameter } from '../endpoint.js';

const ASCII_DOMAIN = /^(?=.{1,253}$)[\w-]{1,63}(\.[\w-]{1,63})*$/;

/** A query parameter that names a domain, as DNS spells it: in ASCII, and here without a final dot. */
export function domainParameter(request: Request, name: string, fallback?: string): string {
  const text = parameter(request, name, fallback);
  // `domainToASCII` reads a URL's host, so it would cut "a/b" short instead of refusing it.
  const domain = /[\s/\\?#%]/.test(text) ? '' : domainToASCII(text).replace(/\.$/, '');
  if (!ASCII_DOMAIN.test(domain) || isIP(domain)) throw new HttpError(400, `"${name}" is not a domain name`);
  return domain;
}
