import assert from "node:assert/strict";
import { compileJinja } from "../../formats/jinja.ts";
import recorded from "../fixtures/text/jinja_expressions.json" with { type: "json" };

Deno.test("operators, methods and filters give what they give in transformers", () => {
  for (const [template, text] of Object.entries(recorded.rendered)) {
    assert.equal(compileJinja(template)(recorded.variables), text, template);
  }
});
