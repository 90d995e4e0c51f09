"""Check the RayJobs in this folder against KubeRay's CRD.

python distributed/kuberay/validate.py KUBERAY/ray-operator/config/crd/bases/ray.io_rayjobs.yaml
"""

import sys
from pathlib import Path
from typing import Any

import jsonschema
import yaml


def closed(schema: dict[str, Any]) -> dict[str, Any]:
    """Kubernetes refuses a field that a CRD does not name, where JSON Schema would let it pass."""
    if "items" in schema:
        return schema | {"items": closed(schema["items"])}
    if "properties" in schema:
        fields = {name: closed(field) for name, field in schema["properties"].items()}
        return {"additionalProperties": False} | schema | {"properties": fields}
    return schema


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    crd = yaml.safe_load(Path(sys.argv[1]).read_bytes())
    [version] = [version for version in crd["spec"]["versions"] if version["name"] == "v1"]
    validator = jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]))
    for file in sorted(Path(__file__).parent.glob("*.yaml")):
        for error in validator.iter_errors(yaml.safe_load(file.read_bytes())):
            sys.exit(f"{file}, {error.json_path}: {error.message}")
        print(f"{file} is valid")
