import { type Answer, defineExtension, defineTag, next, type Request } from 'ozoned';

const throttle = defineTag({
  description: 'Limits the bandwidth of each response. Of several that a request passes, the last holds.',
  attributes: {
    rate: { type: 'size', required: true, description: 'Bytes a second, such as `500kB`. `0` means no limit.' },
    after: { type: 'size', default: '0', description: 'How much of each response is sent at full speed first.' },
  },
  children: {},
  create({ attributes: { rate, after } }, context) {
    if (context.ancestors.includes('cache')) {
      context.warn('<throttle> does not apply to the responses that come from the <cache> around it', {
        hint: 'Move it before the <cache>.',
      });
    }
    if (rate > 0 && rate < 1000) {
      context.warn(`this limits each response to ${rate} bytes a second`, {
        attribute: 'rate',
        hint: 'Add a unit, as in "500kB" or "2MB".',
      });
    }
    const limit = { rate, after };
    function note(request: Request): Answer {
      request.locals.bandwidthLimit = limit;
      return next();
    }
    return { traits: { responds: 'never' }, handle: note, filter: note };
  },
});

export default defineExtension({
  name: 'throttlemod',
  description: "limits each response's bandwidth",
  tags: { throttle },
});
