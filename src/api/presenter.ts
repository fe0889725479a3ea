import type { Awaitable } from '../base/timing/awaitable.js';
import type { AnswerOf } from './answer.js';
import type { Headers, LocalFile } from './reply.js';
import type { Request } from './request.js';

/** A file on its way to becoming a page. Presenters change it in place, one after another. */
export interface Presentation {
  readonly file: LocalFile;
  readonly headers: Headers;
  /** Without the `!>` line. Replace it; do not write into it. */
  body: Buffer;
  /** See `lifetime` of a response. */
  lifetime?: number;
}

/**
 * Changes a page for `<present>`, or refuses it with `stopAll`. To return anything else is an error.
 *
 * @example
 * provides: { presenters: { shout: (page) => { page.body = Buffer.from(String(page.body).toUpperCase()); } } }
 */
export type Presenter = (
  page: Presentation,
  args: string[],
  request: Request,
) => Awaitable<AnswerOf<'stop-all'> | undefined> | Awaitable<void>;

declare module './server-context.js' {
  interface Provisions {
    /** By the name that a file's `!>` line gives. */
    presenters: Presenter;
    /** By the end of a file's name, such as `.md`. */
    filePresenters: Presenter;
  }
}
