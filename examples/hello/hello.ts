import { defineExtension, defineTag, found, next } from 'ozoned';

const hello = defineTag({
  attributes: { who: { default: 'world' } },
  create: ({ attributes: { who } }) => ({
    handle: ({ subPath }) => (subPath === '' ? found({ body: `Hello, ${who}!\n` }) : next()),
  }),
});

export default defineExtension({ name: 'hello', tags: { hello } });
