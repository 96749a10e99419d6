// Requests go to where this page came from, which behind a proxy may be under a prefix.
const servers = [{ url: new URL(".", location.href).href.slice(0, -1) }];

fetch("openapi.json")
  .then((reply) => reply.json())
  .then((spec) => SwaggerUIBundle({ spec: { ...spec, servers }, dom_id: "#reference", validatorUrl: null }));
