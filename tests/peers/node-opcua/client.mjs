// Usage: node client.mjs URL NAMESPACE FOLDER < steps.json
// A step is {"browse": NODE}, {"read": NODE} or {"write": NODE, "type": "Double", "value": 1}.
// FOLDER takes results.json, since node-opcua logs to stdout, and the certificate store that would go in $HOME.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";

const [url, uri, folder] = process.argv.slice(2);
process.env.XDG_CONFIG_HOME = process.env.APPDATA = join(folder, "config");
const { AttributeIds, DataType, OPCUAClient } = (await import("node-opcua-client")).default;

const client = OPCUAClient.create({ endpointMustExist: false, connectionStrategy: { maxRetry: 0 } });
const results = await client.withSessionAsync(url, async (session) => {
  const namespace = (await session.readNamespaceArray()).indexOf(uri);
  const value = (node) => ({ nodeId: `ns=${namespace};${node}`, attributeId: AttributeIds.Value });
  const found = [];
  for (const step of JSON.parse(readFileSync(0, "utf8"))) {
    if (step.browse) {
      found.push((await session.browse(step.browse)).references.map((reference) => reference.browseName.name));
    } else if (step.read) {
      const shown = await session.read(value(step.read));
      found.push([shown.statusCode.name, DataType[shown.value.dataType], shown.value.value]);
    } else {
      const variant = { dataType: DataType[step.type], value: step.value };
      found.push((await session.write({ ...value(step.write), value: { value: variant } })).name);
    }
  }
  return found;
});
writeFileSync(join(folder, "results.json"), JSON.stringify(results));
