import { Hono } from 'hono';
import type { Request } from 'ozoned';
import { greeting } from './greeting.js';

/** `c.env.request` is the server's own record of the request, with what a Fetch `Request` lacks. */
const app = new Hono<{ Bindings: { request: Request } }>();

app.get('/', (c) => c.text(`${greeting(c.env.request.remoteAddress)}\n`));

app.get('/greet/:name', (c) => c.json({ greeting: greeting(c.req.param('name')) }));

app.post('/words', async (c) => c.json({ words: (await c.req.text()).match(/\S+/g)?.length ?? 0 }));

export default app;
