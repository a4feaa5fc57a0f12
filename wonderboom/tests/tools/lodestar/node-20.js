// libp2p's dependencies call `Promise.withResolvers`, which came with Node.js 22.
if (!("withResolvers" in Promise)) {
  Object.assign(Promise, {
    withResolvers() {
      const resolvers = {};
      const promise = new Promise((resolve, reject) => Object.assign(resolvers, { resolve, reject }));
      return { promise, ...resolvers };
    },
  });
}
