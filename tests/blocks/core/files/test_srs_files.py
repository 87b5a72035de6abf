import json

import pytest
from ofdm import srs_config, srs_resource

from scattermap.blocks import InputError, System
from scattermap.blocks.core.files.srs_files import parse_srs


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_as_the_rrc_writes_it(tmp_path, encoding):
    resource = srs_resource(ports=2, resourceType={"periodic": {"periodicityAndOffset-p": {"sl1": None}}})
    content = srs_config() | {
        "SRS-Resource": resource | {"srs-ResourceId": 0, "spatialRelationInfo": None},
        "note": 1,
    }
    (tmp_path / "srs.json").write_text(json.dumps(content), encoding)
    system = System(srs=str(tmp_path / "srs.json"))
    assert system.ofdm.config == parse_srs(srs_config(srs_resource(ports=2)), "srs")
    assert System(**system.model_dump(include={"srs"})).users == 2


@pytest.mark.parametrize(
    ("resource", "carrier", "cause"),
    [
        ({"freqHopping": {"c-SRS": 6, "b-SRS": 1, "b-hop": 0}}, {}, "frequency hopping is not built"),
        ({"partialFreqSounding-r17": {}}, {}, "partialFreqSounding-r17: is not built"),
        ({"nrofSRS-Ports": "ports8"}, {}, "nrofSRS-Ports: should be one of 1, 2, 4"),
        ({"resourceMapping": {"startPosition": 0, "nrofSymbols": "n2"}}, {}, "past the end of the slot"),
        ({"freqDomainShift": 1}, {}, "blocks 1 to 24, but carrierBandwidth is 24"),
        ({"sequenceId": True}, {}, "sequenceId: should be a whole number"),
        ({"sequenceId": None}, {}, "sequenceId: a value is required"),
        ({"transmissionComb": {"n3": {}}}, {}, "one of n2, n4"),
        ({}, {"cyclicPrefix": "extended"}, "cyclicPrefix"),
        ({}, {"offsetToCarrier": 2}, "offsetToCarrier"),
        ({}, {"subcarrierSpacing": "kHz480"}, "subcarrierSpacing"),
        ({}, {"fft_size": 512, "sample_rate_hz": 30.72e6}, "should be fft_size x subcarrierSpacing"),
    ],
)
def test_what_is_wrong_or_not_built_is_named(resource, carrier, cause):
    with pytest.raises(InputError, match=cause):
        parse_srs(srs_config(srs_resource() | resource, **carrier), "srs")
