import { HttpError, type Request } from 'ozoned';

/** Each value is matched against each of a file's patterns, and a user can write both the file and the request. */
const MAX_USER_VALUES = 32;

/** Node joins the lines of most repeated headers, and keeps only the first of some. These are the lines as sent. */
const sentLines = new WeakMap<object, Map<string, string[]>>();

/** What a rule on a header tests: its whole value, then each value if it is repeated. `name` is in lower case. */
export function headerValues(request: Request, name: string, inUserFile: boolean): string[] {
  const value = Object.hasOwn(request.headers, name) ? request.headers[name] : undefined;
  if (value === undefined) return [];
  const { req } = request.raw;
  // The lines that were sent no longer count once a step has replaced the header.
  const sent = value === req.headers[name] ? linesOf(req).get(name) : undefined;
  const values = Array.isArray(value) ? value : (sent ?? []);
  if (values.length < 2) return [String(value)];
  if (inUserFile && values.length > MAX_USER_VALUES) {
    // Over HTTP/2, browsers split their one Cookie header into a line for each cookie.
    if (name === 'cookie' && req.httpVersionMajor === 2) return [String(value)];
    throw new HttpError(431, `the header ${name} is repeated more than ${MAX_USER_VALUES} times`);
  }
  return [...new Set([String(value), ...values])];
}

function linesOf(req: Request['raw']['req']): Map<string, string[]> {
  let lines = sentLines.get(req);
  if (lines) return lines;
  lines = new Map();
  const { rawHeaders } = req;
  for (let index = 0; index < rawHeaders.length; index += 2) {
    const name = (rawHeaders[index] as string).toLowerCase();
    const values = lines.get(name) ?? [];
    values.push(rawHeaders[index + 1] as string);
    lines.set(name, values);
  }
  sentLines.set(req, lines);
  return lines;
}
