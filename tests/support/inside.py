"""The outputs of a calculator's stages, for the tests that look at them."""


def setup_of(calculator):
    return calculator.link.dft.expected_stage().setup


def mean_field_of(calculator):
    dft = calculator.link.dft
    return dft.runner().get(dft.stage()).mean_field


def screening_of(gw):
    return gw.link.runner().get(gw.link.graph().screening)


def bands_of(gw):
    return gw.link.runner().get(gw.link.graph().sigma.bands)


def interaction_of(gw):
    return gw.link.graph().sigma.interaction(gw.link.runner())


def hamiltonian_of(bse):
    run = bse.link.runner()
    return bse.link.graph().hamiltonian(run).build(run)
