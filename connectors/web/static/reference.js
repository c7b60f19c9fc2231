// The API's reference, drawn from its OpenAPI description.

function referencePage(spec, meter) {
  const query = `?${new URLSearchParams({ meter })}`;
  function fields(schema, verb) {
    const name = (schema?.items ?? schema)?.$ref?.split("/").at(-1);
    const properties = Object.keys(spec.components.schemas[name]?.properties ?? {});
    const names = properties.map((property) => [html("code", {}, property), " "]);
    return properties.length > 0 && note(schema.items ? `${verb} a list, each with ` : `${verb} `, names);
  }
  function route([path, method, get]) {
    const parameters = get.parameters ?? [];
    const needed = parameters.filter((parameter) => parameter.required).map((parameter) => parameter.name);
    const canTry = method === "get" && needed.every((name) => name === "meter" && meter);
    const href = `.${path}${meter && parameters.some(({ name }) => name === "meter") ? query : ""}`;
    const row = ({ name, required, description }) => [
      html("dt", {}, html("code", {}, name)),
      html("dd", {}, withCode(`${description ?? ""}${required ? " Required." : ""}`)),
    ];
    return card(
      html("code", {}, `${method.toUpperCase()} ${path}`),
      canTry && html("a.button", { href, "aria-label": `Try it: ${path}` }, "Try it"),
      html("p", {}, withCode(get.description ?? get.summary)),
      parameters.length > 0 && html("dl.facts", {}, parameters.map(row)),
      fields(get.requestBody?.content["application/json"]?.schema, "Takes"),
      fields(get.responses[200]?.content?.["application/json"]?.schema, "Gives"),
    );
  }
  const routes = Object.entries(spec.paths).flatMap(([path, methods]) =>
    Object.entries(methods)
      .filter(([method]) => method !== "head")
      .map((entry) => [path, ...entry]),
  );
  const trying = meter && [" “Try it” asks about ", meterLink(meter), "."];
  return [
    title("HTTP API", `${spec.info.description} Tools can read `, link("openapi.json", "openapi.json"), ".", trying),
    routes.map(route),
  ];
}
