import MiniSearch from 'minisearch';
import { defineTag, encodePath } from 'ozoned';
import { endpoint, parameter } from '../endpoint.js';
import { excerpt } from './excerpt.js';
import { type Page, readPages } from './pages.js';
import { parseQuery } from './query.js';
import { termsOf } from './words.js';

const MAX_HITS = 20;

export const search = defineTag({
  attributes: { path: { required: true }, dir: { required: true } },
  async create({ attributes: { path, dir } }, context) {
    const pages = await readPages(dir, encodePath(context.sitePath)).catch((error: Error) =>
      context.fail(`cannot read the pages: ${error.message}`, { attribute: 'dir' }),
    );
    const index = new MiniSearch<Page>({ idField: 'path', fields: ['text'], storeFields: ['text'], tokenize: termsOf });
    index.addAll(pages);

    return endpoint(path, (request) => {
      const hits = index
        .search(parseQuery(parameter(request, 'q')), { prefix: true })
        .slice(0, MAX_HITS)
        .map(({ score, id, text, queryTerms }) => ({ rating: score, path: id, ...excerpt(text, queryTerms) }));
      return Response.json(hits);
    });
  },
});
