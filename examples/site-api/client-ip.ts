import { defineTag } from 'ozoned';
import { endpoint } from './endpoint.js';

export const clientip = defineTag({
  attributes: { path: { required: true } },
  create: ({ attributes: { path } }) =>
    endpoint(path, (request) => ({ headers: { 'cache-control': 'no-store' }, body: request.remoteAddress })),
});
