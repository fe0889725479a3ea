import { STATUS_CODES } from 'node:http';
import type { Failure } from '../api/http-error.js';
import { type Headers, type Reply, toHeaders } from '../api/reply.js';
import { escapeHtml, PAGE_END, PAGE_HEADERS, pageStart } from '../base/html-layout.js';
import { percentEncode } from '../base/paths/path.js';

const STYLE = `main{margin-top:14vh;text-align:center}p{overflow-wrap:anywhere}
h1 b{display:block;font-size:4.5rem;font-weight:300;line-height:1.2;color:var(--soft)}
pre{text-align:left;background:var(--tint);padding:1rem;overflow:auto}`;

const EXPLANATIONS: Readonly<Record<number, string>> = {
  400: 'The server could not make sense of the request.',
  401: 'You need to log in to see this page.',
  403: 'You are not allowed to see this page.',
  404: 'There is nothing at this address.',
  405: 'This address does not take that kind of request.',
  413: 'What you sent is larger than the server accepts.',
  429: 'Please wait a little, then try again.',
  500: 'Something went wrong on the server.',
  502: 'The application behind this address gave no usable answer.',
  503: 'Please try again in a moment.',
  504: 'The application behind this address took too long.',
};

const MAX_REASON_LENGTH = 500;

/** The default error page, for an error status that no step gave a response. */
export function errorPage({ status, headers: given, reason }: Failure, debugText?: string): Reply {
  const name = STATUS_CODES[status] ?? 'Error';
  const shown = reason === undefined ? undefined : String(reason).slice(0, MAX_REASON_LENGTH);
  const headers = { ...toHeaders(given), ...PAGE_HEADERS };
  const body = `${pageStart(`${status} ${name}`, STYLE)}<h1><b>${status}</b> ${name}</h1>
<p class="soft">${escapeHtml(shown ?? EXPLANATIONS[status] ?? '')}</p>
${debugText ? `<pre>${escapeHtml(debugText)}</pre>` : ''}${PAGE_END}`;
  return {
    status,
    headers: shown ? { ...headers, reason: shown.replace(/[^ -~]/gu, percentEncode) } : headers,
    body,
    builtIn: true,
  };
}

const REPRESENTATION_HEADERS =
  /^(content-(?!security-policy).*|etag|last-modified|cache-control|expires|(repr-)?digest)$/;

/** An error page in place of a finished response. What filters and hooks added, such as HSTS or CORS, still holds. */
export function errorInstead({ headers }: Reply, status: number, more?: Headers): Reply {
  const kept = Object.entries(headers).filter(([name]) => !REPRESENTATION_HEADERS.test(name));
  return errorPage({ status, headers: { ...Object.fromEntries(kept), ...more } });
}
